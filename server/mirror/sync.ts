import { DhtError, hasReason, type Reason } from '../../shared/errors.ts';
import type { HashAlgorithm, ObjectId } from '../../shared/git/object.ts';
import { BRANCHES, isValidRefName, type RefName } from '../../shared/git/ref-name.ts';
import { knownCommits } from '../fetch/reachability.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import type { PushProcessor } from '../push/push.ts';
import type { RefUpdate } from '../repository/ref-transaction.ts';
import type { Job } from '../repository/repository.ts';
import { listRefs, type Snapshot } from '../repository/snapshot.ts';
import type { Address } from './address.ts';
import type { RefusedRefs } from './refused-refs.ts';
import { MIRRORED, withUpstream, type Upstream } from './upstream.ts';

const MAX_TIPS_OFFERED = 1000;
const MAX_MOVED_OFFERED = 100;
/** A ref that has moved may have been forced, so its ancestors are offered as haves down to this depth. */
const MAX_DEPTH = 1024;
const PROGRESS_BYTES = 2 ** 20;

/** The search for the refs that lead to a refused object ends after this many failed downloads, or this many bytes. */
const MAX_FAILURES = 64;
const MAX_FAILED_BYTES = 1024 * 2 ** 20;
/** These refusals are about what a history holds, so another part of it may pass. */
const CONTENT_REASONS: Reason[] = [
  'unsafe-object',
  'malformed-object',
  'hash-collision',
  'incomplete-history',
  'over-limit',
  'too-large',
];

type DownloadJob = Job & { pushes: PushProcessor; address: { url: string } };

/** A download whose pack was refused. */
interface Failed {
  updates: RefUpdate[];
  head: RefName | undefined;
  error: DhtError;
  bytes: number;
}

/**
 * Makes a mirror's branches, tags and HEAD those of its upstream. If the pack is refused, the refs are fetched in
 * ever smaller groups, so that all follow but those that lead to the refused object. Those are added to `refused`.
 */
export async function syncRefs(job: DownloadJob & { address: Address }, refused: RefusedRefs): Promise<void> {
  const groups: (Set<RefName> | 'all')[] = ['all'];
  let [failures, failedBytes] = [0, 0];
  for (const group of groups) {
    // The snapshot is read before the upstream, so if a later sync commits first, these updates are refused.
    const seen = await job.repository.snapshot();
    const failed = await withUpstream(job.address, job.signal, async (upstream) => {
      const updates = await differences(seen, upstream);
      if (group === 'all') refused.keepOnly(updates, seen.manifest.acceptedObjects);
      const chosen = updates.filter(({ name }) => (group === 'all' ? !refused.has(name) : group.has(name)));
      return pushUpdates(job, seen, upstream, chosen, refused);
    });
    if (!failed) continue;
    const { updates, error } = failed;
    const searches =
      ++failures < MAX_FAILURES &&
      (failedBytes += failed.bytes) < Math.max(MAX_FAILED_BYTES, 3 * failed.bytes);
    if (updates.length > 1 && searches) groups.push(...split(failed, seen.hash));
    else for (const update of updates) refused.add(update, error.message, true);
  }
}

/** Deletions go first, since they may make room for other names. The default branch has most of the history, and is next. */
function split({ updates, head }: Failed, { zero }: HashAlgorithm): Set<RefName>[] {
  const rank = ({ name, newId }: RefUpdate): number => (newId === zero ? 0 : name === head ? 1 : 2);
  let parts = [0, 1, 2]
    .map((wanted) => updates.filter((update) => rank(update) === wanted))
    .filter(({ length }) => length > 0);
  if (parts.length === 1) parts = [updates.slice(0, updates.length >> 1), updates.slice(updates.length >> 1)];
  return parts.map((part) => new Set(part.map(({ name }) => name)));
}

export async function tipsOf(snapshot: Snapshot, prefixes = MIRRORED): Promise<Map<RefName, ObjectId>> {
  const tips = new Map<RefName, ObjectId>();
  const records = listRefs(await snapshot.refs(), prefixes);
  for (const { name, value } of records) if (value.kind === 'id') tips.set(name, value.id);
  return tips;
}

export async function differences(seen: Snapshot, upstream: Upstream): Promise<RefUpdate[]> {
  if (upstream.refs.size > 0) seen.requireHash(upstream.hash);
  const { zero } = seen.hash;
  const ours = await tipsOf(seen);
  return [...new Set([...upstream.refs.keys(), ...ours.keys()])]
    .map((name) => ({ name, oldId: ours.get(name) ?? zero, newId: upstream.refs.get(name) ?? zero }))
    .filter(({ oldId, newId }) => oldId !== newId);
}

/** The upstream's default branch, unless the snapshot has the same. */
export async function movedHead(seen: Snapshot, { head }: Upstream): Promise<RefName | undefined> {
  const current = (await seen.refs()).get('HEAD')?.value;
  return current?.kind === 'symref' && current.target === head ? undefined : validHead(head);
}

function validHead(head: RefName | undefined): RefName | undefined {
  return head?.startsWith(BRANCHES) && isValidRefName(head) ? head : undefined;
}

/** Pushes what the upstream sends for `updates`. */
export async function pushUpdates(
  { repository, signal, progress, pushes, address }: DownloadJob,
  seen: Snapshot,
  upstream: Upstream,
  updates: RefUpdate[],
  refused?: RefusedRefs,
): Promise<Failed | undefined> {
  if (updates.length === 0 && !(await movedHead(seen, upstream))) return;
  const objects = await seen.objects();
  const head = validHead(upstream.head);

  const wants = [...new Set(updates.map(({ newId }) => newId))].filter(
    (id) => id !== seen.hash.zero && objects.find(id) === undefined,
  );
  const haves = await chooseHaves(objects, [...(await tipsOf(seen, ['refs/'])).values()], updates);
  let [bytes, reported] = [0, 0];
  async function* input(): AsyncGenerator<Buffer> {
    for await (const data of upstream.pack(wants, haves, progress)) {
      bytes += data.length;
      if (bytes >= reported + PROGRESS_BYTES) {
        reported = bytes;
        await progress?.(`Receiving objects: ${bytes} bytes\r`, bytes);
      }
      yield data;
    }
  }
  try {
    const who = { name: 'upstream', email: '' };
    const mirroring = { upstream: address.url, head };
    const push = { snapshot: seen, updates, atomic: false, who, input: input(), signal, mirroring };
    const { refusals } = await pushes.push(repository, push);
    for (const [at, refusal] of refusals.entries()) if (refusal) refused?.add(updates[at], refusal, false);
    return undefined;
  } catch (error) {
    if (!CONTENT_REASONS.some((reason) => hasReason(error, reason))) throw error;
    return { updates, head, error: DhtError.from(error), bytes };
  }
}

/** Chooses the newest tips, and ancestors at doubling distances of the tips that have moved. */
async function chooseHaves(
  objects: ObjectDatabase,
  tips: ObjectId[],
  moves: RefUpdate[],
): Promise<ObjectId[]> {
  const newest = async (ids: ObjectId[], count: number): Promise<number[]> =>
    (await knownCommits(objects, ids)).sort((a, b) => objects.time(b) - objects.time(a)).slice(0, count);
  const offered = new Set(await newest(tips, MAX_TIPS_OFFERED));
  const moved = moves.map(({ oldId }) => oldId);
  const starts = await newest(moved, MAX_MOVED_OFFERED);
  for (const start of starts) {
    let commit: number | undefined = start;
    for (let depth = 0; commit !== undefined && depth <= MAX_DEPTH; depth++) {
      if ((depth & (depth - 1)) === 0) offered.add(commit);
      commit = objects.parents(commit).at(0);
    }
  }
  return [...offered].map((commit) => objects.id(commit));
}
