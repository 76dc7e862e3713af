import { shown } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { knownCommits } from '../fetch/reachability.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import type { PushProcessor } from '../push/push.ts';
import type { RefUpdate } from '../repository/ref-transaction.ts';
import type { Job } from '../repository/repository.ts';
import { listRefs, type Snapshot } from '../repository/snapshot.ts';
import { MIRRORED, type Upstream } from './upstream.ts';

const MAX_TIPS_OFFERED = 1000;
const MAX_MOVED_OFFERED = 100;
/** A ref that has moved may have been forced, so its ancestors are offered as haves down to this depth. */
const MAX_DEPTH = 1024;
const PROGRESS_BYTES = 2 ** 20;

/** Makes a mirror's branches, tags and HEAD those of its upstream, by pushing what the upstream sends. */
export async function syncRefs(
  pushes: PushProcessor,
  { repository, signal, progress }: Job,
  seen: Snapshot,
  upstream: Upstream,
): Promise<void> {
  const [refs, objects] = await Promise.all([seen.refs(), seen.objects()]);
  if (upstream.refs.size > 0) seen.requireHash(upstream.hash);
  const { zero } = seen.hash;
  const ours = new Map<string, ObjectId>();
  for (const { name, value } of listRefs(refs, MIRRORED)) if (value.kind === 'id') ours.set(name, value.id);
  const updates = [...new Set([...upstream.refs.keys(), ...ours.keys()])]
    .map((name) => ({ name, oldId: ours.get(name) ?? zero, newId: upstream.refs.get(name) ?? zero }))
    .filter(({ oldId, newId }) => oldId !== newId);
  const head = upstream.head && upstream.refs.has(upstream.head) ? upstream.head : undefined;
  const current = refs.get('HEAD')?.value;
  if (updates.length === 0 && (!head || (current?.kind === 'symref' && current.target === head))) return;

  const wants = [...new Set(updates.map(({ newId }) => newId))].filter(
    (id) => id !== zero && objects.find(id) === undefined,
  );
  const haves = await chooseHaves(objects, [...ours.values()], updates);
  async function* input(): AsyncGenerator<Buffer> {
    let [bytes, reported] = [0, 0];
    for await (const data of upstream.pack(wants, haves, progress)) {
      bytes += data.length;
      if (bytes >= reported + PROGRESS_BYTES) {
        reported = bytes;
        await progress?.(`Receiving objects: ${bytes} bytes\r`, bytes);
      }
      yield data;
    }
  }
  const { refusals } = await pushes.push(repository, {
    snapshot: seen,
    updates,
    atomic: false,
    who: { name: 'upstream', email: '' },
    input: input(),
    signal,
    mirroring: { upstream: seen.manifest.upstream, head },
  });
  const refused = refusals.findIndex((refusal) => refusal !== undefined);
  if (refused < 0) return;
  const ref = shown(updates[refused].name);
  const message = `${ref} cannot follow the upstream: ${refusals[refused]}`;
  throw new DhtError('mirror-refs-refused', message, { ref });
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
