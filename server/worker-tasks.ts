import { asBuffer } from '../shared/bytes.ts';
import { hashAlgorithm } from '../shared/git/object-id.ts';
import type { TimeSlice } from '../shared/async/time-slice.ts';
import { compact } from '../shared/reftable/compaction.ts';
import { writeReftable, type TableContents } from '../shared/reftable/writer.ts';
import { selectObjects, type Query } from './fetch/select.ts';
import { expire, mark, type Retention } from './maintenance/retention.ts';
import { verify } from './maintenance/verify.ts';
import { ingestPack } from './push/ingest/ingest.ts';
import { fileSpool } from './push/ingest/spool.ts';
import type { Limits } from './limits.ts';
import type { Contents } from './odb/file-names.ts';
import { loadStack, type Storage } from './odb/caches.ts';
import { ObjectDatabase } from './odb/object-database.ts';
import type { PackRef } from './odb/stored-pack.ts';
import { UNLIMITED } from './worker/budget.ts';

export interface TaskContext {
  storage: Storage;
  input: AsyncIterable<Buffer>;
  scratch: string;
  pace: TimeSlice;
}

interface Objects {
  objectFormat: string;
  packs: readonly PackRef[];
}

function open({ objectFormat, packs }: Objects, { storage }: TaskContext): Promise<ObjectDatabase> {
  return ObjectDatabase.open(storage, hashAlgorithm(objectFormat), packs);
}

/** The work that is too long for the event loop. Arguments and results are cloned between threads. */
export const TASKS = {
  ingest: async (task: Objects & { bitmapFile?: Uint8Array; limits?: Limits }, context: TaskContext) =>
    ingestPack({
      repository: await open(task, context),
      input: context.input,
      bitmapFile: task.bitmapFile && asBuffer(task.bitmapFile),
      limits: task.limits,
      newSpool: () => fileSpool(context.scratch),
      put: (blob) => context.storage.blobs.put(blob),
      budget: UNLIMITED,
      pace: context.pace,
    }),

  select: async (task: Objects & { query: Query }, context: TaskContext) =>
    selectObjects(await open(task, context), task.query, UNLIMITED, context.pace),

  writeTable: (table: TableContents): Promise<Uint8Array> =>
    Promise.resolve(writeReftable({ ...table, hash: hashAlgorithm(table.hash.name) })),

  compactTables: async (names: string[], { storage }: TaskContext): Promise<Uint8Array> =>
    compact((await loadStack(storage, names)).tables),

  expire: async (task: { tables: readonly string[]; retention: Retention }, { storage }: TaskContext) =>
    expire(await loadStack(storage, task.tables), task.retention),

  mark: async (task: Objects & { tables: readonly string[] }, context: TaskContext) =>
    mark(await open(task, context), await loadStack(context.storage, task.tables), context.pace),

  verify: (manifest: Contents, { storage, pace }: TaskContext) => verify(storage, manifest, pace),
};

export type TaskName = keyof typeof TASKS;
export type TaskArgument<Name extends TaskName> = Parameters<(typeof TASKS)[Name]>[0];
export type TaskResult<Name extends TaskName> = Awaited<ReturnType<(typeof TASKS)[Name]>>;
