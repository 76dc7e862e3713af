import { TimeSlice } from '../../shared/async/time-slice.ts';
import type { Bitset } from '../../shared/bitset.ts';
import { DhtError } from '../../shared/errors.ts';
import { assemblePack } from '../fetch/assemble.ts';
import { cachedFiles, withPending } from '../odb/caches.ts';
import { checkLinks, passes } from '../odb/link-check.ts';
import { ObjectDatabase } from '../odb/object-database.ts';
import type { NamedFile } from '../odb/stored-files.ts';
import type { PackRef } from '../odb/stored-pack.ts';
import { ingestTask } from '../push/ingest-task.ts';
import { ingestInMemory, INLINE_PACK_BYTES, type Ingested } from '../push/ingest/in-memory.ts';
import type { Draft } from '../repository/draft.ts';
import type { Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Workers } from '../worker/workers.ts';

const MAX_RETIRED_PACKS = 2;

interface Rewrite {
  snapshot: Snapshot;
  /** What the new pack is to hold. */
  objects: Bitset;
  /** The packs that will precede it, and the positions in the snapshot of what they hold. */
  earlier: readonly PackRef[];
  inEarlier: Bitset;
  signal: AbortSignal;
}

function packOf(objects: ObjectDatabase, rewrite: Rewrite): AsyncIterable<Buffer> {
  const selection = {
    objects: rewrite.objects,
    common: rewrite.inEarlier,
    predecessors: new Map<number, number>(),
  };
  return assemblePack(objects, selection, { thin: true, offsetDeltas: true }, new TimeSlice(rewrite.signal));
}

/** Stores objects again as one pack. It passes all the checks of a push. */
export async function rewritePack(workers: Workers, rewrite: Rewrite): Promise<PackRef | undefined> {
  const { snapshot, signal } = rewrite;
  const input = packOf(await snapshot.objects(), rewrite);
  const task = { objectFormat: snapshot.manifest.objectFormat, packs: rewrite.earlier };
  return workers.run(ingestTask, task, { files: cachedFiles(snapshot.storage), input, signal });
}

/** Like `rewritePack`, for objects that take `bytes` now. A small pack is quicker to write than a worker's indexes are to load. */
export async function rewriteSmallPack(workers: Workers, rewrite: Rewrite, bytes: number): Promise<Ingested> {
  const { snapshot, signal } = rewrite;
  const inWorker = async (): Promise<Ingested> => ({
    pack: await rewritePack(workers, rewrite),
    pending: [],
  });
  if (bytes > INLINE_PACK_BYTES) return inWorker();
  const earlier = await ObjectDatabase.open(snapshot.storage, snapshot.hash, rewrite.earlier);
  const input = packOf(await snapshot.objects(), rewrite);
  return ingestInMemory({ repository: earlier, input, limits: undefined, signal }, inWorker);
}

interface Replacement {
  /** The index of the first of the snapshot's packs that is replaced. */
  start: number;
  packs: PackRef[];
  /** The new packs' files that are not stored yet. */
  pending?: NamedFile[];
  /** The new packs lack some objects of the old. */
  drops: boolean;
}

/** Packs that were pushed since `seen` stay after the new ones. Fails with CONFLICT if they need a dropped object. */
export async function replacePacks(
  repository: Repository,
  seen: Snapshot,
  replacement: Replacement,
): Promise<void> {
  const { start, drops } = replacement;
  const old = seen.manifest.packs;
  const { version } = old[old.length - 1];
  const fresh = [...old.slice(0, start), ...replacement.packs.map((pack) => ({ ...pack, version }))];
  await repository.queue.commit(seen, async (draft) => {
    if (old.some((pack, place) => draft.packs[place]?.index !== pack.index))
      throw new DhtError('garbage-collected', 'the repository was repacked meanwhile; try again');
    const packs = [...fresh, ...draft.packs.slice(old.length)];
    if (
      drops &&
      !(await isConnected(draft, packs, { firstPack: fresh.length, version: seen.manifest.version }))
    )
      throw new DhtError(
        'garbage-collected',
        'a push has meanwhile brought collected objects back into use; try again',
      );
    draft.packs = packs;
    draft.pending.push(...(replacement.pending ?? []));
    if (drops) draft.gcEpoch++;
    const retiring = { ...old[0], created: Math.floor(Date.now() / 1000) };
    if (start === 0) draft.retired = [retiring, ...draft.retired].slice(0, MAX_RETIRED_PACKS);
  });
}

/** Whether the packs from `firstPack` on, and the updates after `version`, find all that they need in `packs`. */
async function isConnected(
  draft: Draft,
  packs: PackRef[],
  since: { firstPack: number; version: number },
): Promise<boolean> {
  const { storage, hash } = draft.base;
  const updates = [...(await draft.base.refs()).logsSince(since.version), ...draft.logs];
  const tips = updates.flatMap(({ entry }) => (entry && entry.newId !== hash.zero ? entry.newId : []));
  const objects = await ObjectDatabase.open(withPending(storage, draft.pending), hash, packs);
  return passes(checkLinks(objects, { firstPack: since.firstPack, tips }, new TimeSlice()));
}
