import { TimeSlice } from '../../../shared/async/time-slice.ts';
import type { NamedFile } from '../../odb/stored-files.ts';
import type { PackRef } from '../../odb/stored-pack.ts';
import { withinBudget } from '../../worker/budget.ts';
import { ingestPack, type IngestOptions } from './ingest.ts';
import { memorySpool } from './spool.ts';

/** A pack that exceeds either of these sizes is ingested in a worker thread. */
export const INLINE_PACK_BYTES = 256 * 1024;
const INLINE_INFLATED_BYTES = 16 * 1024 * 1024;

export interface Ingested {
  pack: PackRef | undefined;
  /** The pack's files that are not stored yet. The commit stores them in parallel with its reftable. */
  pending: NamedFile[];
}

type SmallPack = Pick<IngestOptions, 'repository' | 'input' | 'limits'> & { signal: AbortSignal };

/** Ingests a small pack on the event loop and stores nothing. If that is too much work, it calls `inWorker`. */
export function ingestInMemory(options: SmallPack, inWorker: () => Promise<Ingested>): Promise<Ingested> {
  const pending: NamedFile[] = [];
  const put = (file: NamedFile): Promise<void> => Promise.resolve(void pending.push(file));
  return withinBudget(
    INLINE_INFLATED_BYTES,
    async (budget) => ({
      pack: await ingestPack({
        ...options,
        newSpool: memorySpool,
        put,
        budget,
        pace: new TimeSlice(options.signal),
      }),
      pending,
    }),
    inWorker,
  );
}
