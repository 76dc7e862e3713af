import { Readable } from 'node:stream';
import { ByteReader } from '../../shared/byte-reader.ts';
import { Pace } from '../../shared/pace.ts';
import { ingestPack } from '../ingest/ingest.ts';
import { memorySpool } from '../ingest/spool.ts';
import type { NamedBlob } from '../storage/blobs.ts';
import { withPending } from '../storage/caches.ts';
import { ObjectDatabase } from '../storage/object-database.ts';
import type { PackRef } from '../storage/stored-pack.ts';
import { withinBudget } from '../worker/budget.ts';
import { mergeSmallPacks } from './merge-packs.ts';
import {
  applyTransaction,
  checkUpdates,
  type Identity,
  type RefUpdate,
  type Refusals,
} from './ref-transaction.ts';
import type { Repository } from './repository.ts';
import type { Snapshot } from './snapshot.ts';

/** A pack that is larger, or inflates to more, goes to a worker. */
const INLINE_PACK_BYTES = 256 * 1024;
const INLINE_INFLATED_BYTES = 16 * 1024 * 1024;

export interface Push {
  /** From `Visit.snapshotForPush`. */
  snapshot: Snapshot;
  updates: RefUpdate[];
  atomic: boolean;
  who: Identity;
  /** A pack, or nothing. */
  input: AsyncIterable<Buffer>;
  signal: AbortSignal;
}

interface Received {
  pack: PackRef | undefined;
  /** A small pack's blobs, which are stored in one wave with the reftable. */
  pending: NamedBlob[];
}

/** Takes in a pack and updates refs. It throws, having changed nothing, if the pack is refused. */
export async function push(
  repository: Repository,
  request: Push,
): Promise<{ refusals: Refusals; snapshot: Snapshot }> {
  const { snapshot: seen, atomic, who, signal } = request;
  const { pack, pending } = await receive(repository, request);
  const packs = pack ? [...seen.manifest.packs, pack] : seen.manifest.packs;
  const objects = await ObjectDatabase.open(withPending(seen.storage, pending), seen.hash, packs);
  const updates = await checkUpdates(objects, request.updates, new Pace(signal));
  signal.throwIfAborted();

  const { result, snapshot } = await repository.queue.commit(seen, async (draft) => {
    draft.base.requireHash(seen.hash);
    const before = draft.version;
    const refusals = await applyTransaction(draft, { updates, atomic, who, action: 'push' }, new Pace());
    if (pack && draft.version > before) {
      draft.packs = [...draft.packs, { ...pack, version: draft.version }];
      draft.pending.push(...pending);
    }
    return refusals;
  });
  mergeSmallPacks(repository, snapshot);
  return { refusals: result, snapshot };
}

async function receive({ services }: Repository, { snapshot, input, signal }: Push): Promise<Received> {
  const reader = new ByteReader(input);
  const inWorker = async (): Promise<Received> => {
    const { objectFormat, packs } = snapshot.manifest;
    const io = { blobs: snapshot.storage.blobs, input: reader.rest(), signal };
    return { pack: await services.workers.run('ingest', { objectFormat, packs }, io), pending: [] };
  };
  if (await reader.fill(INLINE_PACK_BYTES)) return inWorker();
  const pending: NamedBlob[] = [];
  if (reader.buffered.length === 0) return { pack: undefined, pending };
  return withinBudget(
    INLINE_INFLATED_BYTES,
    async (budget) => ({
      pack: await ingestPack({
        repository: await snapshot.objects(),
        input: Readable.from([reader.buffered]),
        spool: memorySpool(),
        put: (blob) => Promise.resolve(void pending.push(blob)),
        budget,
        pace: new Pace(signal),
      }),
      pending,
    }),
    inWorker,
  );
}
