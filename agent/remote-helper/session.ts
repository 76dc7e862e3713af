import { readFile, realpath } from 'node:fs/promises';
import type { Socket } from 'node:net';
import { isAbsolute, join, resolve } from 'node:path';
import { type ByteString } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import type { Greeting } from '../client/greeting.ts';
import { clusterUrl, withoutCredentials } from '../../shared/protocol/repository-url.ts';
import type { ClusterRefs } from '../remote/cluster-refs.ts';
import { Repository } from '../git/repository.ts';
import { Channel } from './channel.ts';
import type { Context, HelperHost } from './context.ts';
import type { Handover, Invocation } from './frames.ts';
import { Options } from './options.ts';
import { pushBatch } from './push.ts';
import { listForPush } from './ref-lists.ts';
import { UploadPack } from './upload-pack.ts';

/** `fetch` and `check-connectivity` are for protocol versions 0 and 1, which are handed over. */
const CAPABILITIES = ['stateless-connect', 'fetch', 'option', 'push', 'check-connectivity', 'object-format'];

/** Speaks the remote helper protocol to one git. Its work is cancelled when git leaves. */
export function serveRemoteHelper(socket: Socket, agent: HelperHost, greeting: Greeting): void {
  const aborter = new AbortController();
  socket.once('close', () => aborter.abort(new DhtError('client-left', 'git left')));
  const channel = new Channel(socket, aborter.signal);
  agent
    .perform(aborter, () => serve(agent, channel, greeting))
    .then(
      (outcome) => channel.end(outcome),
      (error: unknown) => {
        const { aborted } = aborter.signal;
        if (!(error instanceof DhtError) && !aborted) agent.log.error(error);
        channel.tell(`fatal: ${DhtError.from(aborted ? aborter.signal.reason : error).message}\n`);
        channel.end(128);
      },
    );
}

async function serve(agent: HelperHost, channel: Channel, greeting: Greeting): Promise<number | Handover> {
  const { gitDir, url: address, soleSource } = greeting as Partial<Invocation>;
  if (gitDir !== undefined && !isAbsolute(gitDir))
    throw new DhtError('malformed-request', 'the Git directory must be absolute');
  const url = clusterUrl(String(address));
  if (!url)
    throw new DhtError('not-a-cluster-url', `"${withoutCredentials(String(address))}" is not an HTTP URL`);
  const local = gitDir === undefined ? undefined : await locate(gitDir);
  const log = (event: string): void =>
    agent.log.write(`git-remote-dht: ${event} (${withoutCredentials(url)})`);
  return agent.pool.use(url, local?.repository.gitDir, (connection) =>
    new Session({ agent, channel, connection, local, log }, soleSource).run(),
  );
}

/** Reads the files itself, because a git process would delay the refs. */
async function locate(gitDir: string): Promise<Context['local']> {
  const common = await readFile(join(gitDir, 'commondir'), 'utf8').catch(() => '.');
  const commonDir = await realpath(resolve(gitDir, common.replace(/[\r\n]+$/, '')));
  return { repository: new Repository(commonDir), worktree: new Repository(gitDir) };
}

class Session {
  private readonly options = new Options();
  /** Asked for before git says what it wants, so that the round trip overlaps that. */
  private early: Promise<ClusterRefs> | undefined;
  private listed: ClusterRefs | undefined;

  constructor(
    private readonly context: Context,
    private readonly soleSource: string | undefined,
  ) {
    if (this.liveRefs()) return;
    this.early = this.currentRefs();
    this.early.catch(() => {});
  }

  async run(): Promise<number | Handover> {
    const { channel } = this.context;
    for (;;) {
      const command = await channel.readLine();
      if (command === '') return 0;
      if (command === 'capabilities') await channel.lines([...CAPABILITIES, '']);
      else if (command.startsWith('option '))
        await channel.lines([this.options.accept(command) ? 'ok' : 'unsupported']);
      else {
        const outcome = await this.transfer(command);
        if (outcome !== undefined) return outcome;
      }
    }
  }

  /** Undefined if the conversation goes on. */
  private async transfer(command: ByteString): Promise<number | Handover | undefined> {
    const { context, options } = this;
    const { channel } = context;
    if (command.startsWith('push ')) {
      const batch = [command];
      for (let line = await channel.readLine(); line; line = await channel.readLine()) batch.push(line);
      const refspecs = batch.map((line) => line.slice('push '.length));
      const obstacle = await pushBatch(context, { refspecs, options, listed: this.listed });
      return obstacle ? this.handOver(`${batch.join('\n')}\n`, obstacle) : undefined;
    }
    const pushing = command === 'list for-push';
    if (!pushing && command !== 'stateless-connect git-upload-pack')
      return this.handOver(command, 'the agent fetches only with protocol version 2');

    // Up to here nothing is lost by a failure, and Git's own helper may know a way past it.
    let refs: ClusterRefs | undefined;
    try {
      await context.local?.repository.checkOwner();
      refs = await (pushing ? this.refsForPush() : this.currentRefs());
    } catch (error) {
      return this.handOver(command, DhtError.from(error).message);
    }
    if (refs && !pushing) return new UploadPack(context, refs).run();
    context.log('list for-push');
    this.listed = refs;
    await channel.lines([...(refs ? listForPush(refs) : []), '']);
    return undefined;
  }

  /** Refs that the cluster had at some moment after git started. */
  private currentRefs(): Promise<ClusterRefs> {
    const { early, context } = this;
    this.early = undefined;
    return early ?? context.connection.currentRefs(context.channel.signal);
  }

  /**
   * The subscription's refs, if a push may go by them and save a round trip. They can be a moment old. For a
   * ref that is sent, the node's compare-and-swap covers that; and git cannot wrongly skip the push as up to
   * date, since no ref has its value.
   */
  private liveRefs(): ClusterRefs | undefined {
    const { live, refs } = this.context.connection;
    return live && this.soleSource && !refs?.refs.isTip(this.soleSource) ? refs : undefined;
  }

  /** Undefined if the push is to create the repository. */
  private async refsForPush(): Promise<ClusterRefs | undefined> {
    try {
      return this.liveRefs() ?? (await this.currentRefs());
    } catch (error) {
      if (!hasCode(error, 'NOT_FOUND')) throw error;
      // Any server can say that, but only with a cluster can a call be opened.
      (await this.context.connection.open({ refs: {} }, this.context.channel.signal)).cancel();
      return undefined;
    }
  }

  private handOver(command: ByteString, reason: string): Handover {
    const { channel, log } = this.context;
    channel.signal.throwIfAborted();
    log(`left to HTTP, because ${reason}`);
    if (Number(this.options.all('verbosity').at(-1)) > 1)
      channel.tell(`Using plain HTTP, because ${reason}\n`);
    return { options: this.options.commands, pending: `${command}\n` };
  }
}
