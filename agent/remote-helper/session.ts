import { readFile, realpath } from 'node:fs/promises';
import type { Socket } from 'node:net';
import { isAbsolute, join, resolve } from 'node:path';
import { abortable } from '../../shared/async/signals.ts';
import { printable, type ByteString } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { clusterUrl, notClusterUrl, withoutCredentials } from '../../shared/protocol/git-url.ts';
import { staleWarning } from '../client/api.ts';
import type { Greeting } from '../client/greeting.ts';
import { warningText } from '../commands/status-text.ts';
import { Repository } from '../git/repository.ts';
import type { ClusterRefs } from '../remote/cluster-refs.ts';
import { Channel } from './channel.ts';
import type { Context, HelperHost } from './context.ts';
import type { HttpFallback, Invocation, Outcome } from './frames.ts';
import { Options } from './options.ts';
import { pushBatch } from './push.ts';
import { UploadPack } from './upload-pack.ts';

/** `fetch` and `check-connectivity` are for protocol versions 0 and 1, which fall back to HTTP. */
const CAPABILITIES = ['stateless-connect', 'fetch', 'option', 'push', 'check-connectivity', 'object-format'];

/** Serves one git process, in the protocol of gitremote-helpers(7). Its work is cancelled when git exits. */
export function serveRemoteHelper(socket: Socket, agent: HelperHost, greeting: Greeting): void {
  const aborter = new AbortController();
  socket.once('close', () => aborter.abort(new DhtError('client-left', 'git has exited')));
  const channel = new Channel(socket, aborter.signal);
  agent
    .perform(aborter, () => serve(agent, channel, greeting))
    .then(
      (outcome) => channel.end(outcome),
      (error: unknown) => {
        const { aborted } = aborter.signal;
        if (!(error instanceof DhtError) && !aborted) agent.log.error(error);
        channel.writeStderr(`fatal: ${DhtError.from(aborted ? aborter.signal.reason : error).message}\n`);
        channel.end(128);
      },
    );
}

async function serve(agent: HelperHost, channel: Channel, greeting: Greeting): Promise<Outcome> {
  const { gitDir, url: address, soleSource, ageMs } = greeting as Partial<Invocation>;
  // The greeting took some time to arrive, so the helper started no later than this.
  const startedAt = performance.now() - (typeof ageMs === 'number' ? ageMs : 0);
  if (gitDir !== undefined && !isAbsolute(gitDir))
    throw new DhtError('malformed-request', 'the Git directory must be absolute');
  const url = clusterUrl(String(address));
  if (!url) throw notClusterUrl(String(address));
  const local = gitDir === undefined ? undefined : await openRepository(gitDir);
  const log = (event: string): void =>
    agent.log.write(`git-remote-dht: ${event} (${withoutCredentials(url)})`);
  return agent.pool.use(url, local?.repository.gitDir, (connection) =>
    new Session({ agent, channel, connection, local, log }, soleSource, startedAt).run(),
  );
}

/** It reads `commondir` itself, because starting `git rev-parse` would delay the refs. */
async function openRepository(gitDir: string): Promise<Context['local']> {
  const common = await readFile(join(gitDir, 'commondir'), 'utf8').catch(() => '.');
  const commonDir = await realpath(resolve(gitDir, common.replace(/[\r\n]+$/, '')));
  return { repository: new Repository(commonDir), worktree: new Repository(gitDir) };
}

function listForPush({ refs, hash }: ClusterRefs): ByteString[] {
  const lines = [...refs].flatMap(([name, { id }]) => (id && name !== 'HEAD' ? `${id} ${name}` : []));
  return [`:object-format ${hash.name}`, ...lines];
}

/** Answers the commands of one git process, until git is done, a fetch has ended, or it falls back to HTTP. */
class Session {
  private readonly options = new Options();
  /** The refs are requested before git's first command, so that the round trip overlaps git's own start. */
  private earlyRefs: Promise<ClusterRefs> | undefined;
  private listed: ClusterRefs | undefined;

  constructor(
    private readonly context: Context,
    private readonly soleSource: string | undefined,
    startedAt: number,
  ) {
    if (this.subscribedRefs()) return;
    const underWay = context.connection.earlyRefs.take(startedAt);
    this.earlyRefs = underWay ? abortable(underWay, context.channel.signal) : this.currentRefs();
    this.earlyRefs.catch(() => {});
  }

  async run(): Promise<Outcome> {
    const { channel } = this.context;
    for (;;) {
      const command = await channel.readLine();
      if (command === '') return 0;
      if (command === 'capabilities') await channel.writeLines([...CAPABILITIES, '']);
      else if (command.startsWith('option '))
        await channel.writeLines([this.options.accept(command) ? 'ok' : 'unsupported']);
      else {
        const outcome = await this.transfer(command);
        if (outcome !== undefined) return outcome;
      }
    }
  }

  /** Returns undefined if the session goes on. */
  private async transfer(command: ByteString): Promise<Outcome | undefined> {
    const { context, options } = this;
    const { channel } = context;
    if (command.startsWith('push ')) {
      const batch = [command];
      // A blank line ends the batch.
      while (batch.at(-1) !== '') batch.push(await channel.readLine());
      const refspecs = batch.slice(0, -1).map((line) => line.slice('push '.length));
      const fallbackReason = await pushBatch(context, { refspecs, options, listed: this.listed });
      return fallbackReason ? this.fallBack(batch.join('\n'), fallbackReason) : undefined;
    }
    const pushing = command === 'list for-push';
    if (!pushing && command !== 'stateless-connect git-upload-pack')
      return this.fallBack(command, 'the agent fetches only with protocol version 2');

    // Nothing has been sent yet, and Git's own helper may succeed where the agent fails, for example by prompting.
    let refs: ClusterRefs | undefined;
    try {
      await context.local?.repository.checkOwner();
      refs = await (pushing ? this.refsForPush() : this.currentRefs());
    } catch (error) {
      return this.fallBack(command, DhtError.from(error).message);
    }
    const stale = staleWarning(refs?.problems);
    if (stale) channel.writeStderr(`warning: ${printable(warningText(stale))}\n`);
    if (refs && !pushing) return new UploadPack(context, refs).run();
    if (refs?.forwardsPushes)
      return this.fallBack(command, 'a mirror or cache forwards only pushes over HTTP');
    context.log('list for-push');
    this.listed = refs;
    await channel.writeLines([...(refs ? listForPush(refs) : []), '']);
    return undefined;
  }

  /** Returns refs that the cluster had at some moment after git started. */
  private currentRefs(): Promise<ClusterRefs> {
    const { earlyRefs, context } = this;
    this.earlyRefs = undefined;
    return earlyRefs ?? context.connection.currentRefs(context.channel.signal);
  }

  /**
   * The subscription's refs, if a push may use them and save a round trip. They can be slightly out of date. For a
   * ref that is sent, the node's compare-and-swap catches that. Git also cannot wrongly skip the push as up to date,
   * since none of these refs has the pushed value.
   */
  private subscribedRefs(): ClusterRefs | undefined {
    const { live, refs } = this.context.connection;
    const isCurrent = live && !staleWarning(refs?.problems);
    return isCurrent && this.soleSource && !refs?.refs.isTip(this.soleSource) ? refs : undefined;
  }

  /** Returns undefined if the push is to create the repository. */
  private async refsForPush(): Promise<ClusterRefs | undefined> {
    try {
      return this.subscribedRefs() ?? (await this.currentRefs());
    } catch (error) {
      if (!hasCode(error, 'NOT_FOUND')) throw error;
      // Any server can answer 404, so opening a call checks that this one is a cluster.
      (await this.context.connection.open({ refs: {} }, this.context.channel.signal)).cancel();
      return undefined;
    }
  }

  private fallBack(command: ByteString, reason: string): HttpFallback {
    const { channel, log } = this.context;
    channel.signal.throwIfAborted();
    log(`left to HTTP, because ${reason}`);
    if (Number(this.options.all('verbosity').at(-1)) > 1)
      channel.writeStderr(`Using plain HTTP, because ${reason}\n`);
    return { options: this.options.commands, pending: `${command}\n` };
  }
}
