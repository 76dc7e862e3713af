import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { fromByteString, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { fromHex, toHex, type ObjectId } from '../../shared/git/object.ts';
import { parseFetchArguments, type FetchArguments } from '../../shared/protocol/fetch-arguments.ts';
import * as pkt from '../../shared/protocol/pkt-line.ts';
import * as v2 from '../../shared/protocol/v2.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { VERSION } from '../../shared/version.ts';
import { GitConfig } from '../git/config.ts';
import { boundedPack } from '../git/limits.ts';
import { listRefs, type LocalRefs } from '../git/refs.ts';
import type { Repository } from '../git/repository.ts';
import { fromLines } from '../git/run.ts';
import type { ClusterRefs } from '../remote/cluster-refs.ts';
import { newExchange } from '../transfer/exchange.ts';
import { fetchPack } from '../transfer/fetch-pack.ts';
import { negotiatedFetch } from '../transfer/negotiation/fetch.ts';
import { requireLocal, type Context } from './context.ts';
import { spoolPack } from './spool.ts';

/** While git reads a pack, only a failed write shows that it is gone. */
const KEEPALIVE_MS = 1000;
/** Git parses one batch of refs while the next is made. */
const LINES_PER_WRITE = 1000;

/** Plays `git upload-pack` in protocol version 2 for one git process: it lists refs until it has sent one pack. */
export class UploadPack {
  /** Once the pack has begun, an error can be sent only on the side band. */
  private packStarted = false;
  private listed = false;

  constructor(
    private readonly context: Context,
    /** The cluster's refs at a moment after git started. */
    private readonly refs: ClusterRefs,
  ) {}

  /** Resolves with the helper's exit status. */
  async run(): Promise<number> {
    const { channel } = this.context;
    await channel.writeLines(['']);
    await channel.writePackets(v2.advertisement(this.refs.hash, [`agent=git-dht/${VERSION}`]));
    try {
      while (!this.packStarted) {
        const command = await v2.readCommand(channel.input);
        if (!command) break;
        if (command.name === 'ls-refs') await this.lsRefs(command.args);
        else if (command.name === 'fetch')
          await this.fetch(parseFetchArguments(command.args, this.refs.hash));
        else throw new DhtError('unsupported-request', `the agent does not serve ${command.name}`);
      }
      return 0;
    } catch (error) {
      channel.signal.throwIfAborted();
      if (!(error instanceof DhtError)) this.context.agent.log.error(error);
      const message = pkt.messageLine(DhtError.from(error).message);
      if (this.packStarted)
        await channel.write(pkt.encodeBand(pkt.BAND_ERROR, fromByteString(`${message}\n`)));
      else await channel.writePackets([`ERR ${message}`]);
      return 128;
    }
  }

  private async lsRefs(args: ByteString[]): Promise<void> {
    const { channel, connection, log } = this.context;
    const { refs } = this.listed ? await connection.currentRefs(channel.signal) : this.refs;
    this.listed = true;
    log('ls-refs');
    const batch: pkt.Packet[] = [];
    const query = new v2.RefQuery(args);
    for (const prefix of query.prefixes) {
      for (const [name, ref] of refs.entries(prefix)) {
        const line = query.line(name, ref.symref ? refs.get(ref.symref) : ref, ref.symref);
        if (line && batch.push(line) === LINES_PER_WRITE) await channel.writePackets(batch.splice(0));
      }
    }
    await channel.writePackets([...batch, pkt.FLUSH, pkt.RESPONSE_END]);
  }

  private async fetch(args: FetchArguments): Promise<void> {
    const { agent, channel, connection, log } = this.context;
    const { wants, haves, flags } = args;
    if (flags.has('wait-for-done') && !flags.has('done')) return this.acknowledge(haves);
    log('fetch');
    const { signal } = channel;
    const { repository } = requireLocal(this.context);
    const refetch = haves.length === 0;
    const [config, local] = await Promise.all([
      GitConfig.read(repository),
      refetch ? undefined : listCompleteTips(repository, haves, signal),
    ]);
    const job = { repository, config, connection, local, wants, refetch, signal };
    const onMessage = flags.has('no-progress') ? undefined : (text: string) => channel.writeStderr(text);
    await negotiatedFetch({
      ...job,
      exchanges: agent.exchanges,
      previous: haves,
      options: {
        depth: args.depth,
        deepenSince: args.deepenSince,
        filter: args.filter,
        shallows: args.shallows.map(fromHex),
        deepenNot: args.deepenNot.map(fromByteString),
        deepenRelative: flags.has('deepen-relative'),
        thin: flags.has('thin-pack'),
        includeTags: flags.has('include-tag'),
      },
      // The side band opens only with the pack, and the node sends progress before that.
      onMessage: (line) => onMessage?.(line.replace(/[^\r\n]+/g, 'remote: $&')),
      receive: (pack, plan) => {
        const send = (bytes: AsyncIterable<Buffer>): Promise<void> =>
          this.sendPack(sectionsBeforePack(args, plan), bytes);
        const folder = repository.objectFolder;
        const bounded = boundedPack(pack, folder);
        // After a failover git could not discard half a pack, and the next node's may have other bytes.
        return connection.canFailOver ? spoolPack(bounded, { folder, onMessage }, send) : send(bounded);
      },
      repeatable: () => !this.packStarted,
    });
    await channel.writePackets([pkt.FLUSH, pkt.RESPONSE_END]);
  }

  /** Answers `git fetch --negotiate-only`. */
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
    await channel.writePackets([
      ...v2.acknowledgments(haves.filter((id) => !unknown.has(id))),
      pkt.FLUSH,
      pkt.RESPONSE_END,
    ]);
  }

  private async sendPack(sections: pkt.Packet[], pack: AsyncIterable<Buffer>): Promise<void> {
    const { channel } = this.context;
    channel.expectEof();
    this.packStarted = true;
    await channel.writePackets(sections);
    const keepalive = setInterval(
      () => channel.writeIfIdle(pkt.encodeBand(pkt.BAND_DATA, Buffer.alloc(0))),
      KEEPALIVE_MS,
    );
    try {
      for await (const data of pack) await channel.write(pkt.encodeBand(pkt.BAND_DATA, data));
    } finally {
      clearInterval(keepalive);
    }
  }
}

/** The agent has negotiated by itself, so it answers `ready` whatever git offered. */
function sectionsBeforePack(args: FetchArguments, plan: wire.FetchPlan.$Properties): pkt.Packet[] {
  const { shallows, unshallows } = plan;
  const ready: pkt.Packet[] = args.flags.has('done') ? [] : ['acknowledgments', 'ready', pkt.DELIMITER];
  const shallow = args.depth + args.deepenSince + args.deepenNot.length + args.shallows.length > 0;
  const boundary = v2.shallowLines(shallows?.map(toHex) ?? [], unshallows?.map(toHex) ?? []);
  const shallowInfo: pkt.Packet[] = shallow ? ['shallow-info', ...boundary, pkt.DELIMITER] : [];
  return [...ready, ...shallowInfo, 'packfile'];
}

/**
 * The commits whose whole history the repository has: its refs, the haves that git `offered`, and the tips of
 * alternates, as after `git clone --reference`. A commit without a ref is listed under its id.
 */
async function listCompleteTips(
  repository: Repository,
  offered: ObjectId[],
  signal: AbortSignal,
): Promise<LocalRefs> {
  const hasAlternates = existsSync(join(repository.objectFolder, 'info/alternates'));
  const [refs, alternateTips] = await Promise.all([
    listRefs(repository, signal),
    hasAlternates ? repository.git(['rev-list', '--no-walk', '--alternate-refs'], { signal }) : '',
  ]);
  const tips = new Map(refs);
  for (const id of [...offered, ...fromLines(alternateTips)]) tips.set(id, { id, type: 'commit' });
  return tips;
}
