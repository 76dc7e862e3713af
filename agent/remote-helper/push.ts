import { decodeText, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { messageLine } from '../../shared/protocol/pkt-line.ts';
import { clusterUrl } from '../../shared/protocol/repository-url.ts';
import type { ClusterRefs } from '../remote/cluster-refs.ts';
import { isCredentialFailure } from '../remote/connection.ts';
import { checkWriteAccess, pushUpdates } from '../transfer/push/push.ts';
import { GitConfig } from '../git/config.ts';
import { readRemotes } from '../git/remotes.ts';
import { requireLocal, type Context } from './context.ts';
import type { Options } from './options.ts';
import { judgeUpdates } from './push-rules.ts';

export interface PushRequest {
  refspecs: ByteString[];
  options: Options;
  /** What git was shown. Absent if the repository does not exist yet. */
  listed?: ClusterRefs;
}

/** Answers a batch of `push` commands. Or it does nothing, and returns why HTTP must. */
export async function pushBatch(context: Context, request: PushRequest): Promise<string | undefined> {
  const { agent, channel, connection, log } = context;
  const { refspecs, options, listed } = request;
  const { repository, worktree } = requireLocal(context);
  const { signal } = channel;
  const [config, judged] = await Promise.all([
    GitConfig.read(worktree),
    judgeUpdates(worktree, { refspecs, listed, leases: options.all('cas') }, signal),
  ]);
  const obstacle = findObstacle(context, request, config);
  if (obstacle) return obstacle;

  const atomic = options.flag('atomic');
  const refusals = new Map(judged.map(({ name, rejection }) => [name, rejection]));
  const updates = judged.filter(({ rejection }) => !rejection);
  if (atomic && updates.length < judged.length) {
    for (const { name } of updates) refusals.set(name, 'atomic push failed');
  } else if (options.flag('dry-run')) {
    try {
      await checkWriteAccess({ repository, config, connection, signal });
    } catch (error) {
      return DhtError.from(error).message;
    }
  } else {
    try {
      const results = await pushUpdates({
        ...{ repository, config, connection, updates, atomic, signal },
        exchanges: agent.exchanges,
        options: options.all('push-option').map(decodeText),
        onMessage: options.flag('progress') ? (text) => channel.tell(text) : undefined,
      });
      for (const { name, refusal } of results) refusals.set(name, refusal);
    } catch (error) {
      if (!(error instanceof DhtError) || signal.aborted) throw error;
      if (isCredentialFailure(error)) return error.message;
      // Whether the refs moved is then unknown, so they get no status.
      if (error.code === 'UNAVAILABLE') throw error;
      channel.tell(`error: ${error.message}\n`);
      for (const { name } of updates) refusals.set(name, 'the push failed');
    }
  }
  log('push');
  await channel.lines([...judged.map(({ name }) => status(name, refusals.get(name))), '']);
  return undefined;
}

function findObstacle(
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
  if (config.partial && !isPromisor()) return 'the partial clone may first have to fetch what it lacks';
  return undefined;
}

function status(name: ByteString, refusal: string | undefined): ByteString {
  if (refusal === undefined) return `ok ${name}`;
  return `error ${name} "${messageLine(refusal).replace(/["\\]/g, '\\$&')}"`;
}
