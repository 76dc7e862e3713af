// The work of a fetch that runs on the fetch threads.
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { cachedFiles, type Storage } from '../odb/caches.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import { STREAMED_BYTES } from '../odb/stored-pack.ts';
import { openObjects, type PackSet, type Snapshot } from '../repository/snapshot.ts';
import { withinBudget } from '../worker/budget.ts';
import { spillingMemory } from '../worker/spool.ts';
import { defineTask, type TaskContext } from '../worker/task.ts';
import type { Workers } from '../worker/workers.ts';
import type { CachedAnswer } from './answer-cache.ts';
import { assemblePack, verbatimPack, type PackOptions } from './assemble.ts';
import { reviveSelection, selectionBytes, selectObjects, type Query, type Selection } from './select.ts';

/** How much of a long pack's offsets is held in memory. */
const OFFSETS_BYTES = 256 * 1024;
/** The event loop assembles a pack with up to this many entries beyond those that it copies as a whole. */
const MAX_INLINE_ENTRIES = 5000;
/** A stream holds a piece, and so does its socket. One from a worker has three more on the way, and its offsets. */
export const STREAM_BYTES = 2 * STREAMED_BYTES;
const WORKER_STREAM_BYTES = 5 * STREAMED_BYTES + OFFSETS_BYTES;

export interface AnswerRequest {
  /** What to choose the objects by, or the answer so far. */
  from: { query: Query } | (CachedAnswer & { selection: Selection });
  options: PackOptions;
  /** The task gives up on a walk that is expected to be longer, and leaves a larger pack unassembled. */
  max: { treeReads: number; objects: number; bytes: number };
}

export const answerTask = defineTask(
  'answer',
  async (task: PackSet & AnswerRequest, { storage, slice }: TaskContext<Storage>) =>
    computeAnswer(await openObjects(storage, task), task, slice),
);

export async function computeAnswer(
  objects: ObjectDatabase,
  { from, options, max }: AnswerRequest,
  slice: TimeSlice,
): Promise<CachedAnswer | undefined> {
  const selected =
    'query' in from
      ? await withinBudget(
          max.treeReads,
          (budget) => selectObjects(objects, from.query, budget, slice),
          () => Promise.resolve(undefined),
        )
      : { ...reviveSelection(from.selection), explanation: from.explanation };
  if (!selected) return undefined;
  const { explanation, ...selection } = selected;
  const summary = { objects: selection.objects.count(), explanation };
  const mayFit =
    summary.objects <= max.objects &&
    (verbatimPack(objects, selection, options)?.ref.bytes ?? 0) <= max.bytes;
  const pack = mayFit && (await bufferUpTo(max.bytes, assemblePack(objects, selection, options, slice)));
  return pack ? { ...summary, pack } : { ...summary, selection };
}

export const assembleTask = defineTask(
  'assemble',
  async (
    task: PackSet & { selection: Selection; options: PackOptions },
    { storage, scratch, slice, write }: TaskContext<Storage>,
  ) => {
    const objects = await openObjects(storage, task);
    const offsets = spillingMemory(scratch, OFFSETS_BYTES);
    try {
      let writing: Promise<void> | undefined;
      for await (const piece of assemblePack(
        objects,
        reviveSelection(task.selection),
        task.options,
        slice,
        offsets.memory,
      )) {
        await writing;
        writing = write(piece);
        // It is awaited after the next piece is made, and must not count as unhandled until then.
        writing.catch(() => {});
      }
      await writing;
    } finally {
      offsets.close();
    }
  },
);

/** Streams the selected objects as a pack, once there is memory for that. */
export async function* streamPack(
  workers: Workers,
  snapshot: Snapshot,
  { selection, options }: { selection: Selection; options: PackOptions },
  signal: AbortSignal,
): AsyncGenerator<Buffer> {
  const objects = await snapshot.objects();
  const entries = selection.objects.count() - (verbatimPack(objects, selection, options)?.index.objects ?? 0);
  const isInline = entries <= MAX_INLINE_ENTRIES;
  const bytes = isInline ? STREAM_BYTES : WORKER_STREAM_BYTES + selectionBytes(selection);
  const release = await workers.fetchMemory.reserve(bytes, signal);
  try {
    const { objectFormat, packs } = snapshot.manifest;
    const io = { files: cachedFiles(snapshot.storage), signal };
    yield* isInline
      ? assemblePack(objects, selection, options, new TimeSlice(signal))
      : workers.fetches.stream(assembleTask, { objectFormat, packs, selection, options }, io);
  } finally {
    release();
  }
}

async function bufferUpTo(maxBytes: number, pack: AsyncIterable<Buffer>): Promise<Buffer | undefined> {
  const parts: Buffer[] = [];
  let bytes = 0;
  for await (const part of pack) {
    bytes += part.length;
    if (bytes > maxBytes) return undefined;
    parts.push(part);
  }
  return Buffer.concat(parts, bytes);
}
