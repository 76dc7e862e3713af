import { decodeText, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { messageLine } from '../../shared/protocol/pkt-line.ts';
import { clusterUrl } from '../../shared/protocol/git-url.ts';
import type { ClusterRefs } from '../remote/cluster-refs.ts';
import { isCredentialFailure } from '../remote/connection.ts';
import { checkWriteAccess, pushUpdates } from '../transfer/push/push.ts';
import { GitConfig } from '../git/config.ts';
import { readRemotes } from '../git/remotes.ts';
import { requireLocal, type Context } from './context.ts';
import type { Options } from './options.ts';
import { checkUpdates } from './push-rules.ts';

interface PushRequest {
  refspecs: ByteString[];
  options: Options;
  /** The refs that were listed to git. Absent if the repository does not exist yet. */
  listed?: ClusterRefs;
}

/** Answers a batch of `push` commands, or changes nothing and returns why the push must fall back to HTTP. */
export async function pushBatch(context: Context, request: PushRequest): Promise<string | undefined> {
  const { agent, channel, connection, log } = context;
  const { refspecs, options, listed } = request;
  const { repository, worktree } = requireLocal(context);
  const { signal } = channel;
  const [config, checked] = await Promise.all([
    GitConfig.read(worktree),
    checkUpdates(worktree, { refspecs, listed, leases: options.all('cas') }, signal),
  ]);
  const fallbackReason = whyHttpIsNeeded(context, request, config);
  if (fallbackReason) return fallbackReason;

  const sender = { repository, config, connection, signal };
  const atomic = options.flag('atomic');
  const refusals = new Map(checked.map(({ name, rejection }) => [name, rejection]));
  const updates = checked.filter(({ rejection }) => !rejection);
  if (atomic && updates.length < checked.length) {
    for (const { name } of updates) refusals.set(name, 'atomic push failed');
  } else if (options.flag('dry-run')) {
    try {
      await checkWriteAccess(sender);
    } catch (error) {
      return DhtError.from(error).message;
    }
  } else {
    try {
      const results = await pushUpdates({
        ...sender,
        updates,
        atomic,
        exchanges: agent.exchanges,
        options: options.all('push-option').map(decodeText),
        onMessage: options.flag('progress') ? (text) => channel.writeStderr(text) : undefined,
      });
      for (const { name, refusal } of results) refusals.set(name, refusal);
    } catch (error) {
      if (!(error instanceof DhtError) || signal.aborted) throw error;
      if (isCredentialFailure(error)) return error.message;
      // Whether the refs moved is then unknown, so they get no status.
      if (error.code === 'UNAVAILABLE') throw error;
      channel.writeStderr(`error: ${error.message}\n`);
      for (const { name } of updates) refusals.set(name, 'the push failed');
    }
  }
  log('push');
  await channel.writeLines([...checked.map(({ name }) => status(name, refusals.get(name))), '']);
  return undefined;
}

function whyHttpIsNeeded(
  { connection }: Context,
  { options, listed }: PushRequest,
  config: GitConfig,
): string | undefined {
  if (options.flag('pushcert')) return 'the agent does not sign pushes';
  if (listed && listed.hash !== config.hash) return 'the object formats differ';
  const isPromisor = (): boolean =>
    readRemotes(config).some(
      ({ promisor, url }) => promisor && clusterUrl(url)?.href === connection.url.href,
    );
  if (config.partial && !isPromisor()) return 'the partial clone may have to fetch missing objects first';
  return undefined;
}

function status(name: ByteString, refusal: string | undefined): ByteString {
  if (refusal === undefined) return `ok ${name}`;
  return `error ${name} "${messageLine(refusal).replace(/["\\]/g, '\\$&')}"`;
}
