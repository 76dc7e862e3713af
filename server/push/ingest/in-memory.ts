import { TimeSlice } from '../../../shared/async/time-slice.ts';
import type { Limits } from '../../limits.ts';
import type { NamedFile } from '../../odb/stored-files.ts';
import type { ObjectDatabase } from '../../odb/object-database.ts';
import type { PackRef } from '../../odb/stored-pack.ts';
import { withinBudget } from '../../worker/budget.ts';
import { ingestPack } from './ingest.ts';
import { memorySpool } from './spool.ts';

/** A pack that is larger, or inflates to more, goes to a worker. */
export const INLINE_PACK_BYTES = 256 * 1024;
const INLINE_INFLATED_BYTES = 16 * 1024 * 1024;

export interface Ingested {
  pack: PackRef | undefined;
  /** The pack's blobs that are not stored yet. A commit stores them in one wave with its reftable. */
  pending: NamedFile[];
}

export interface SmallPack {
  repository: ObjectDatabase;
  input: Iterable<Buffer> | AsyncIterable<Buffer>;
  limits: Limits | undefined;
  signal: AbortSignal;
}

/** Takes in a small pack on the event loop and stores nothing. If that is too much work, it calls `inWorker`. */
export function ingestInMemory(job: SmallPack, inWorker: () => Promise<Ingested>): Promise<Ingested> {
  const pending: NamedFile[] = [];
  const put = (blob: NamedFile): Promise<void> => Promise.resolve(void pending.push(blob));
  return withinBudget(
    INLINE_INFLATED_BYTES,
    async (budget) => ({
      pack: await ingestPack({ ...job, newSpool: memorySpool, put, budget, pace: new TimeSlice(job.signal) }),
      pending,
    }),
    inWorker,
  );
}
