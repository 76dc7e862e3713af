import { ByteReader } from '../../shared/byte-reader.ts';
import { DhtError } from '../../shared/errors.ts';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { ingestInMemory, INLINE_PACK_BYTES, type Ingested } from './ingest/in-memory.ts';
import { checkLimit } from '../limits.ts';
import type { StoredFiles } from '../odb/stored-files.ts';
import { cachedFiles, withPending } from '../odb/caches.ts';
import { checkLinks, passes } from '../odb/link-check.ts';
import { ObjectDatabase } from '../odb/object-database.ts';
import {
  applyTransaction,
  checkUpdates,
  refuseIfMirror,
  type CheckedUpdate,
  type Identity,
  type Mirroring,
  type RefUpdate,
  type Refusals,
} from '../repository/ref-transaction.ts';
import type { Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';

export interface Push {
  /** From `Visit.snapshotForPush`. */
  snapshot: Snapshot;
  updates: RefUpdate[];
  atomic: boolean;
  who: Identity;
  mirroring?: Mirroring;
  /** A pack, or nothing. */
  input: AsyncIterable<Buffer>;
  signal: AbortSignal;
}

/** Takes in a pack and updates refs. It throws, having changed nothing, if the pack is refused. */
export async function push(
  repository: Repository,
  request: Push,
): Promise<{ refusals: Refusals; snapshot: Snapshot }> {
  checkLimit(repository.services.limits, 'pushRefs', request.updates.length);
  const { snapshot: seen, atomic, who, mirroring, signal } = request;
  if (!mirroring) refuseIfMirror(seen.manifest);
  const action = mirroring ? 'sync' : 'push';
  const { pack, pending } = await receive(repository, request);
  const packs = pack ? [...seen.manifest.packs, pack] : seen.manifest.packs;
  const objects = await ObjectDatabase.open(withPending(seen.storage, pending), seen.hash, packs);
  const updates = await checkUpdates(objects, request.updates, new TimeSlice(signal));
  signal.throwIfAborted();

  for (let proved = seen; ; proved = await proveAgain(repository, { pack, pending, updates }, signal)) {
    const { result, snapshot } = await repository.queue.commit(seen, async (draft) => {
      draft.base.requireHash(seen.hash);
      if (draft.collections !== proved.manifest.collections) return undefined;
      const before = draft.version;
      const refusals = await applyTransaction(
        draft,
        { updates, atomic, who, action, mirroring },
        new TimeSlice(),
      );
      if (pack && draft.version > before) {
        draft.packs = [...draft.packs, { ...pack, version: draft.version }];
        draft.pending.push(...pending);
      }
      return refusals;
    });
    if (!result) continue;
    repository.services.keeper.pushed(repository, snapshot);
    return { refusals: result, snapshot };
  }
}

/** For when objects were dropped since the push was checked. Returns the snapshot for which it now holds. */
async function proveAgain(
  repository: Repository,
  { pack, pending, updates }: Ingested & { updates: CheckedUpdate[] },
  signal: AbortSignal,
): Promise<Snapshot> {
  const snapshot = await repository.snapshot();
  const { packs } = snapshot.manifest;
  const storage = withPending(snapshot.storage, pending);
  const objects = await ObjectDatabase.open(storage, snapshot.hash, pack ? [...packs, pack] : packs);
  const tips = updates.flatMap((update) =>
    update.refusal === undefined && update.value.kind === 'id' ? update.newId : [],
  );
  if (await passes(checkLinks(objects, { firstPack: packs.length, tips }, new TimeSlice(signal))))
    return snapshot;
  throw new DhtError(
    'garbage-collected',
    'the push relies on unreachable objects that were collected meanwhile; push again',
  );
}

async function receive(repository: Repository, request: Push): Promise<Ingested> {
  const { snapshot, signal } = request;
  const reader = new ByteReader(request.input);
  const inWorker = (): Promise<Ingested> => receiveInWorker(repository, { ...request, input: reader.rest() });
  if (await reader.fill(INLINE_PACK_BYTES)) return inWorker();
  if (reader.buffered.length === 0) return { pack: undefined, pending: [] };
  const { limits } = repository.services;
  return ingestInMemory(
    { repository: await snapshot.objects(), input: [reader.buffered], limits, signal },
    inWorker,
  );
}

/** If it fails it takes back what it has stored, which on a full disk is the space that others need. */
async function receiveInWorker(repository: Repository, { snapshot, input, signal }: Push): Promise<Ingested> {
  const { workers, chunks, limits } = repository.services;
  const { objectFormat, packs } = snapshot.manifest;
  const puts = new Map<string, Promise<void>>();
  const blobs: StoredFiles = {
    ...cachedFiles(snapshot.storage),
    put(blob) {
      const put = snapshot.storage.blobs.put(blob);
      puts.set(blob.name, put);
      return put;
    },
  };
  try {
    const pack = await workers.run('ingest', { objectFormat, packs, limits }, { blobs, input, signal });
    return { pack, pending: [] };
  } catch (error) {
    await Promise.allSettled(puts.values());
    const id = repository.knownId;
    // What stays is found by garbage collection.
    await (async () => {
      if (id) for (const name of puts.keys()) await chunks.delete(`${id}/${name}`);
    })().catch(() => {});
    throw error;
  }
}
