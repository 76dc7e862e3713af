// The checks that `git send-pack` makes before a push. Git leaves some of them to its helper, and a pre-push hook
// may have moved a source ref since git made the others.
import pLimit from 'p-limit';
import { shown, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object-id.ts';
import { TAGS, type RefName } from '../../shared/git/ref-name.ts';
import type { ClusterRefs } from '../remote/cluster-refs.ts';
import { fromLines, toLines, type GitOptions } from '../git/run.ts';
import { presentObjects } from '../git/objects.ts';
import type { Repository } from '../git/repository.ts';

const PARALLEL_WALKS = 4;

interface CheckedUpdate {
  name: RefName;
  /** The value that was listed to git. The cluster applies the update only if the ref still has it. */
  oldId?: ObjectId;
  newId?: ObjectId;
  /** Why the update is rejected, in the words that git parses. */
  rejection?: string;
}

interface PushBatch {
  /** Each is `[+]SOURCE:DESTINATION`. */
  refspecs: ByteString[];
  /** Each is `REF:ID`. */
  leases: ByteString[];
  /** The refs that were listed to git. Absent if the repository does not exist yet. */
  listed?: ClusterRefs;
}

/** `worktree` has the Git directory that git runs in, whose HEAD may not be the main one. */
export async function checkUpdates(
  worktree: Repository,
  { refspecs, leases, listed }: PushBatch,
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
    throw new DhtError('ref-not-found', `"${ref}" names no object`, { data: { ref } });
  }

  const expected = new Map(leases.map(splitAtLastColon));
  const mustFastForward: Required<Omit<CheckedUpdate, 'rejection'>>[] = [];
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
    else if (!(await isAncestor(worktree, from, to, options))) rejections.set(name, 'non-fast forward');
  });
  return updates.map((update) => ({ ...update, rejection: rejections.get(update.name) }));
}

function splitAtLastColon(text: ByteString): [ByteString, ByteString] {
  const colon = text.lastIndexOf(':');
  if (colon < 0) throw new DhtError('malformed-request', `"${shown(text)}" lacks a colon`);
  return [text.slice(0, colon), text.slice(colon + 1)];
}

/** Resolves revisions to object ids, and leaves out those that name no object. */
async function resolveNames(
  repository: Repository,
  names: ByteString[],
  options: GitOptions,
): Promise<Map<ByteString, ObjectId>> {
  if (names.length === 0) return new Map();
  const args = ['cat-file', '--buffer', '--batch-check=%(objectname)'];
  const answers = fromLines(await repository.git(args, { ...options, input: toLines(names) }));
  return new Map(names.flatMap((name, at) => (/^[0-9a-f]+$/.test(answers[at]) ? [[name, answers[at]]] : [])));
}

async function isAncestor(
  repository: Repository,
  from: ObjectId,
  to: ObjectId,
  options: GitOptions,
): Promise<boolean> {
  // Unlike rev-list, merge-base is not misled by wrong clocks.
  return (await repository.git(['merge-base', '--independent', from, to], options)).trim() === to;
}
