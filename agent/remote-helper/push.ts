import pLimit from 'p-limit';
import { decodeText, printable, shown, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { configQuoted } from '../../shared/format.ts';
import { TAGS, type RefName } from '../../shared/git/ref-name.ts';
import { clusterUrl } from '../../shared/protocol/git-url.ts';
import { messageLine } from '../../shared/protocol/pkt-line.ts';
import { GitConfig } from '../git/config.ts';
import { presentObjects, resolveNames } from '../git/objects.ts';
import { readRemotes } from '../git/remotes.ts';
import type { Repository } from '../git/repository.ts';
import type { ClusterRefs } from '../remote/cluster-refs.ts';
import { isCredentialFailure } from '../remote/connection.ts';
import { checkWriteAccess, pushUpdates, type PushUpdate } from '../transfer/push/push.ts';
import { requireLocal, type Context } from './context.ts';
import type { Options } from './options.ts';

const PARALLEL_WALKS = 4;

/** Its `oldId` is the value that was listed to git. */
interface CheckedUpdate extends PushUpdate {
  /** Why the update is rejected, in the words that git parses. */
  rejection?: string;
}

interface PushRequest {
  /** Each is `[+]SOURCE:DESTINATION`. */
  refspecs: ByteString[];
  options: Options;
  /** The refs that were listed to git. Absent if the repository does not exist yet. */
  listed?: ClusterRefs;
}

/** Answers a batch of `push` commands, or changes nothing and returns why the push must fall back to HTTP. */
export async function pushBatch(context: Context, request: PushRequest): Promise<string | undefined> {
  const { agent, channel, connection, log } = context;
  const { options } = request;
  const { repository, worktree } = requireLocal(context);
  const { signal } = channel;
  const [config, checked] = await Promise.all([
    GitConfig.read(worktree),
    checkUpdates(worktree, request, signal),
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
        onNote: (note) => channel.writeStderr(`remote: ${printable(note)}\n`),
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

function whyHttpIsNeeded(context: Context, request: PushRequest, config: GitConfig): string | undefined {
  const { options, listed } = request;
  const { connection } = context;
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
  return `error ${name} ${configQuoted(messageLine(refusal))}`;
}

/**
 * Makes the checks of `git send-pack`. Git leaves some of them to its helper, and a pre-push hook may have moved a
 * source ref since git made the others. It runs in `worktree`, whose HEAD may not be the main one.
 */
async function checkUpdates(
  worktree: Repository,
  { refspecs, options: gitOptions, listed }: PushRequest,
  signal: AbortSignal,
): Promise<CheckedUpdate[]> {
  // Git's own fast-forward check follows replace refs.
  const options = { signal, env: { GIT_NO_REPLACE_OBJECTS: undefined } };
  const specs = refspecs.map((refspec) => splitAtLastColon(refspec.replace(/^\+/, '')));
  const sources = specs.map(([source]) => source).filter(Boolean);
  const resolved = await resolveNames(worktree, sources, options);
  const unresolved = sources.find((source) => !resolved.has(source));
  if (unresolved) {
    const ref = shown(unresolved);
    throw new DhtError('ref-not-found', `"${ref}" names no object`, { ref });
  }

  // Each value of --force-with-lease arrives as `REF:ID`.
  const expected = new Map(gitOptions.all('cas').map(splitAtLastColon));
  const mustFastForward: Required<PushUpdate>[] = [];
  const rejections = new Map<RefName, string>();
  const updates = specs.map(([source, name], at) => {
    const [oldId, newId] = [listed?.refs.get(name)?.id, resolved.get(source)];
    const lease = expected.get(name);
    if (refspecs[at].startsWith('+') || (newId && newId === oldId)) return { name, oldId, newId };
    if (lease !== undefined) {
      if (oldId ? lease !== oldId : /[^0]/.test(lease)) rejections.set(name, 'stale info');
    } else if (oldId && newId) {
      if (name.startsWith(TAGS)) rejections.set(name, 'already exists');
      else mustFastForward.push({ name, oldId, newId });
    }
    return { name, oldId, newId };
  });

  const ids = mustFastForward.flatMap(({ oldId, newId }) => [oldId, newId]);
  const present = await presentObjects(worktree, ids, { signal });
  const peelings = ids.filter((id) => present.has(id)).map((id) => `${id}^{commit}`);
  const commits = await resolveNames(worktree, peelings, options);
  await pLimit(PARALLEL_WALKS).map(mustFastForward, async ({ name, oldId, newId }) => {
    const [from, to] = [oldId, newId].map((id) => commits.get(`${id}^{commit}`));
    if (!present.has(oldId)) rejections.set(name, 'fetch first');
    else if (!from || !to) rejections.set(name, 'needs force');
    else {
      // Unlike rev-list, merge-base is not misled by wrong clocks.
      const independent = await worktree.git(['merge-base', '--independent', from, to], options);
      if (independent.trim() !== to) rejections.set(name, 'non-fast forward');
    }
  });
  return updates.map((update) => ({ ...update, rejection: rejections.get(update.name) }));
}

function splitAtLastColon(text: ByteString): [ByteString, ByteString] {
  const colon = text.lastIndexOf(':');
  if (colon < 0) throw new DhtError('malformed-request', `"${shown(text)}" lacks a colon`);
  return [text.slice(0, colon), text.slice(colon + 1)];
}
