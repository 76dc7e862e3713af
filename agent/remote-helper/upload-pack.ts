import { fromByteString, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { parseFetchArguments, type FetchArguments } from '../../shared/protocol/fetch-arguments.ts';
import { fromHex, toHex, type ObjectId } from '../../shared/git/object-id.ts';
import {
  BAND_DATA,
  BAND_ERROR,
  DELIMITER,
  encodeBand,
  FLUSH,
  messageLine,
  RESPONSE_END,
  type Packet,
} from '../../shared/protocol/pkt-line.ts';
import { acknowledgments, advertisement, readCommand, shallowLines } from '../../shared/protocol/v2.ts';
import { VERSION } from '../../shared/version.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { ClusterRefs } from '../remote/cluster-refs.ts';
import { newExchange } from '../transfer/exchange.ts';
import { fetchPack } from '../transfer/fetch-pack.ts';
import { withWholePack } from '../transfer/held-pack.ts';
import { boundedPack } from '../git/limits.ts';
import { negotiatedFetch } from '../transfer/negotiation/fetch.ts';
import { GitConfig } from '../git/config.ts';
import { completeTips } from './complete-tips.ts';
import { requireLocal, type Context } from './context.ts';
import { DownloadLine } from './download-line.ts';
import { listForFetch } from './ref-lists.ts';

/** While git reads a pack, only a failed write shows that it is gone. */
const KEEPALIVE_MS = 1000;
/** Git parses one batch of refs while the next is made. */
const LINES_PER_WRITE = 1000;

/** Answers git as a server of protocol version 2. */
export class UploadPack {
  /** Once the pack has begun, an error can be sent only on the side band. */
  private packing = false;
  private listed = false;

  constructor(
    private readonly context: Context,
    /** As of a moment after git started. */
    private readonly refs: ClusterRefs,
  ) {}

  /** Resolves with the helper's exit status. */
  async run(): Promise<number> {
    const { channel } = this.context;
    await channel.lines(['']);
    await channel.packets(advertisement(this.refs.hash, [`agent=git-dht/${VERSION}`]));
    try {
      while (!this.packing) {
        const command = await readCommand(channel.input);
        if (!command) break;
        if (command.name === 'ls-refs') await this.lsRefs(command.args);
        else await this.fetch(parseFetchArguments(command.args, this.refs.hash));
      }
      return 0;
    } catch (error) {
      channel.signal.throwIfAborted();
      if (!(error instanceof DhtError)) this.context.agent.log.error(error);
      const message = messageLine(DhtError.from(error).message);
      if (this.packing) await channel.write(encodeBand(BAND_ERROR, fromByteString(`${message}\n`)));
      else await channel.packets([`ERR ${message}`]);
      return 128;
    }
  }

  private async lsRefs(args: ByteString[]): Promise<void> {
    const { channel, connection, log } = this.context;
    const refs = this.listed ? await connection.currentRefs(channel.signal) : this.refs;
    this.listed = true;
    log('ls-refs');
    const batch: Packet[] = [];
    for (const line of listForFetch(refs, args))
      if (batch.push(line) === LINES_PER_WRITE) await channel.packets(batch.splice(0));
    await channel.packets([...batch, FLUSH, RESPONSE_END]);
  }

  private async fetch(args: FetchArguments): Promise<void> {
    const { agent, channel, connection, log } = this.context;
    const { wants, haves, flags, depth, deepenSince, filter } = args;
    if (flags.has('wait-for-done') && !flags.has('done')) return this.acknowledge(haves);
    log('fetch');
    const { signal } = channel;
    const { repository } = requireLocal(this.context);
    const refetch = haves.length === 0;
    const [config, local] = await Promise.all([
      GitConfig.read(repository),
      refetch ? undefined : completeTips(repository, haves, signal),
    ]);
    await negotiatedFetch({
      ...{ repository, config, connection, local, wants, refetch, signal },
      exchanges: agent.exchanges,
      previous: haves,
      options: {
        ...{ depth, deepenSince, filter },
        shallows: args.shallows.map(fromHex),
        deepenNot: args.deepenNot.map(fromByteString),
        deepenRelative: flags.has('deepen-relative'),
        thin: flags.has('thin-pack'),
        includeTags: flags.has('include-tag'),
      },
      // The side band opens only with the pack, and the node speaks before that.
      onMessage: flags.has('no-progress')
        ? undefined
        : (line) => channel.tell(line.replace(/[^\r\n]+/g, 'remote: $&')),
      receive: (pack, plan) => {
        const send = (bytes: AsyncIterable<Buffer>): Promise<void> =>
          this.sendPack(preamble(args, plan), bytes);
        if (!connection.canFailOver) return send(boundedPack(pack, repository.objectFolder));
        // Git cannot take back half a pack, and another node's pack need not have the same bytes.
        const progress = new DownloadLine(flags.has('no-progress') ? undefined : channel);
        return withWholePack(pack, { folder: repository.objectFolder, onBytes: progress.show }, (whole) => {
          progress.end();
          return send(whole);
        });
      },
      repeatable: () => !this.packing,
    });
    await channel.packets([FLUSH, RESPONSE_END]);
  }

  /** For `--negotiate-only`. */
  private async acknowledge(haves: ObjectId[]): Promise<void> {
    const { channel, connection, log } = this.context;
    log('negotiation');
    const plan = await fetchPack(connection, {
      wants: [],
      haves,
      options: {},
      exchange: newExchange(''),
      signal: channel.signal,
      receive: () => Promise.resolve(),
    });
    const unknown = new Set(plan.unknownHaves?.map(toHex));
    await channel.packets([...acknowledgments(haves.filter((id) => !unknown.has(id))), FLUSH, RESPONSE_END]);
  }

  private async sendPack(opening: Packet[], pack: AsyncIterable<Buffer>): Promise<void> {
    const { channel } = this.context;
    channel.announceLastAnswer();
    this.packing = true;
    await channel.packets(opening);
    const keepalive = setInterval(() => channel.nudge(encodeBand(BAND_DATA, Buffer.alloc(0))), KEEPALIVE_MS);
    try {
      for await (const data of pack) await channel.write(encodeBand(BAND_DATA, data));
    } finally {
      clearInterval(keepalive);
    }
  }
}

/** The sections before the pack. The agent has negotiated by itself, so it is ready whatever git offered. */
function preamble(args: FetchArguments, { shallows, unshallows }: wire.FetchPlan.$Properties): Packet[] {
  const ready: Packet[] = args.flags.has('done') ? [] : ['acknowledgments', 'ready', DELIMITER];
  const shallow = args.depth + args.deepenSince + args.deepenNot.length + args.shallows.length > 0;
  const boundary = shallowLines(shallows?.map(toHex) ?? [], unshallows?.map(toHex) ?? []);
  const shallowInfo: Packet[] = shallow ? ['shallow-info', ...boundary, DELIMITER] : [];
  return [...ready, ...shallowInfo, 'packfile'];
}
