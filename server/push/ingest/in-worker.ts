// Receives a pack into a scratch file, and has a worker ingest it once there is memory for that. An upload thus takes
// next to no memory, however slow it is and however many run at once.
import { ByteReader, type Pieces } from '../../../shared/bytes.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import { decodePackHeader, PACK_HEADER_BYTES } from '../../../shared/pack/entry.ts';
import { checkLimit, MIB, type Limits } from '../../limits.ts';
import type { Storage } from '../../odb/caches.ts';
import { openObjects, type PackSet } from '../../repository/snapshot.ts';
import { UNLIMITED } from '../../worker/budget.ts';
import { fileSpool, spillingMemory, withScratchFile, type ScratchFile } from '../../worker/spool.ts';
import { defineTask, type TaskContext } from '../../worker/task.ts';
import type { Workers } from '../../worker/workers.ts';
import { ingestPack, MIN_ENTRY_BYTES, type IngestedPack } from './ingest.ts';

/** The memory for the content of objects grows with the pack, between these bounds. */
const MIN_CONTENT_BYTES = 8 * MIB;
const MAX_CONTENT_BYTES = 48 * MIB;
/** What an ingest records for each object. With less memory, some of that goes to a scratch file. */
const BYTES_PER_OBJECT = 160;
/** A tree may link to many more objects than the pack holds. */
const MIN_COLUMN_BYTES = MIB;
/** For a larger share of the jobs' memory, the page cache is asked instead. */
const MAX_COLUMN_SHARE = 0.25;

export type IngestRequest = PackSet & {
  limits?: Limits;
  accepted?: readonly ObjectId[];
  maxFileBytes?: number;
};

/** Checks and stores the pack in `file`, which may link to the objects in `packs`. `room` is for its columns. */
export const ingestTask = defineTask(
  'ingest',
  async (
    task: IngestRequest & { file: ScratchFile; contentBytes: number; room: Uint8Array | number },
    { storage, scratch, slice }: TaskContext<Storage>,
  ) => {
    const repository = await openObjects(storage, task);
    const columns = spillingMemory(scratch, task.room);
    return ingestPack({
      ...task,
      repository,
      limits: task.limits,
      spool: fileSpool(scratch, task.file),
      newSpool: () => fileSpool(scratch),
      memory: columns.memory,
      put: (file) => storage.files.put(file),
      paged: true,
      budget: UNLIMITED,
      slice,
    }).finally(() => columns.close());
  },
);

/** Resolves to undefined for an empty pack. */
export async function ingestInWorker(
  workers: Workers,
  { files, caches: { pages } }: Storage,
  request: IngestRequest,
  { input, signal }: { input: Pieces; signal: AbortSignal },
): Promise<IngestedPack | undefined> {
  const reader = new ByteReader(input);
  const declared = (await reader.fill(PACK_HEADER_BYTES)) ? decodePackHeader(reader.buffered) : 0;
  checkLimit(request.limits, 'objects', declared);

  return withScratchFile(workers.scratch, withinLimit(reader.rest(), request.limits), (file) => {
    const objects = Math.min(declared, file.length / MIN_ENTRY_BYTES);
    const wanted = MIN_COLUMN_BYTES + objects * BYTES_PER_OBJECT;
    const allocated = Math.min(wanted, workers.jobMemory.capacity * MAX_COLUMN_SHARE);
    const contentBytes = Math.min(MIN_CONTENT_BYTES + 2 * file.length, MAX_CONTENT_BYTES);
    function run(room: Uint8Array | number): Promise<IngestedPack | undefined> {
      // The job's caches take the third that is added here.
      const bytes = 1.5 * contentBytes + (typeof room === 'number' ? room : 0);
      return workers.run(ingestTask, { ...request, file, contentBytes, room }, { files, signal, bytes });
    }
    return allocated < Math.min(wanted, pages.lendableBytes)
      ? pages.lend(wanted, signal, run)
      : run(allocated);
  });
}

async function* withinLimit(pack: AsyncIterable<Buffer>, limits: Limits | undefined): AsyncGenerator<Buffer> {
  let length = 0;
  for await (const piece of pack) {
    checkLimit(limits, 'packMib', (length += piece.length));
    yield piece;
  }
}
