// A pack is checked for hash collisions with what the repository held when its push began. This checks it against the
// packs that other pushes have added since.
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { Bitset } from '../../shared/bitset.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import { assemblePack } from '../fetch/assemble.ts';
import type { Limits } from '../limits.ts';
import { cachedFiles, withPending } from '../odb/caches.ts';
import { ObjectDatabase } from '../odb/object-database.ts';
import type { Draft } from '../repository/draft.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Workers } from '../worker/workers.ts';
import { ingestInWorker } from './ingest/in-worker.ts';
import { ingestInMemory } from './ingest/ingest.ts';

interface Pushed {
  seen: Snapshot;
  /** The objects of `seen`, and as the last pack the pushed one. */
  objects: ObjectDatabase;
}

/** Throws if the pushed pack and a newer one of `draft` give one id to different content. */
export async function checkLateCollisions(
  draft: Draft,
  { seen, objects }: Pushed,
  workers: Workers,
  limits: Limits,
): Promise<void> {
  // A merged pack has the version of its newest part.
  const newer = draft.packs.filter(({ version }) => version > seen.manifest.version);
  if (newer.length === 0) return;
  const { hash, manifest } = draft.base;
  const storage = withPending(draft.base.storage, draft.pending);
  const others = await ObjectDatabase.open(storage, hash, newer);
  const slice = new TimeSlice();
  const shared = new Bitset();
  for (let position = objects.starts[objects.packs.length - 1]; position < objects.size; position++) {
    const id = objects.rawId(position);
    // An object that `seen` has too was compared with that copy, and so was the other push's.
    if (others.findRaw(id, 0) !== undefined && objects.locate(id, 0) === position) shared.add(position);
    if (position % 1024 === 0 && slice.due) await slice.yield();
  }
  if (shared.count() === 0) return;

  // The shared objects are pushed again, to the newer packs. That compares them, and its result is dropped.
  const selection = { objects: shared, common: new Bitset(), predecessors: new Map<Position, Position>() };
  const input = (): AsyncIterable<Buffer> =>
    assemblePack(objects, selection, { thin: false, offsetDeltas: true }, slice);
  const { signal } = new AbortController();
  const checks = { limits, accepted: draft.acceptedObjects };
  const repository = await ObjectDatabase.open(storage, hash, draft.packs);
  await ingestInMemory({ repository, input: input(), ...checks, signal }, async () => {
    const task = { objectFormat: manifest.objectFormat, packs: draft.packs, ...checks };
    const files = { ...cachedFiles(storage), put: () => Promise.resolve() };
    return {
      pack: await ingestInWorker(workers, { ...storage, files }, task, { input: input(), signal }),
      pending: [],
    };
  });
}
