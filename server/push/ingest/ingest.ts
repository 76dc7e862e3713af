import pLimit from 'p-limit';
import { TimeSlice } from '../../../shared/async/time-slice.ts';
import { asBuffer, type Pieces } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { BLOB, type ObjectId, type ObjectType } from '../../../shared/git/object.ts';
import { isWhole } from '../../../shared/pack/entry.ts';
import { PackScanner, type PackListener } from '../../../shared/pack/scanner.ts';
import { unixTime } from '../../backend/records.ts';
import { checkLimit, FREE_EXPANSION, MIB, type Limits } from '../../limits.ts';
import type { Storage } from '../../odb/caches.ts';
import type { NamedFile } from '../../odb/stored-files.ts';
import type { PackRef } from '../../odb/stored-pack.ts';
import { openObjects, type PackSet } from '../../repository/snapshot.ts';
import { UNLIMITED, withinBudget } from '../../worker/budget.ts';
import { defineTask, type TaskContext } from '../../worker/task.ts';
import { planLayout, writeChunks } from './chunk-writer.ts';
import { DeltaResolver } from './delta-resolver.ts';
import { buildBitmaps, buildIndex } from './index-builder.ts';
import { ObjectChecker } from './object-checker.ts';
import { IN_MEMORY_BYTES, ObjectLoader, type IngestContext } from './object-loader.ts';
import { PushedPack, type EntryNumber } from './pushed-pack.ts';
import { fileSpool, memorySpool } from './spool.ts';

/** What each entry takes from the budget, beyond its size. */
const ENTRY_COST = 8192;
/** A pack that exceeds either of these sizes is ingested in a worker thread. */
export const INLINE_PACK_BYTES = 256 * 1024;
const INLINE_INFLATED_BYTES = 16 * 1024 * 1024;

/** Each thread checks at most two large packs at a time, which bounds its memory. */
const limitLargePacks = pLimit(2);

interface IngestOptions extends Omit<IngestContext, 'pack'> {
  input: Pieces;
  /** Git's `.bitmap` file for the pack. */
  bitmapFile?: Buffer;
  put: (file: NamedFile) => Promise<void>;
}

/**
 * Checks a pack and stores it as chunks and an index. Nothing is stored before all checks have passed.
 * An empty pack gives undefined.
 */
export async function ingestPack(options: IngestOptions): Promise<PackRef | undefined> {
  const { repository, limits, put, slice } = options;
  const { hash } = repository;
  const pack = new PushedPack(hash, options.newSpool());
  const context = { ...options, pack };
  const checker = new ObjectChecker(context);
  try {
    const deferred: EntryNumber[] = [];
    await new PackScanner(options.input, hash, scanListener(context, checker, deferred), slice).run();
    if (pack.count === 0) return undefined;
    const inflated = pack.resultSizes.reduce((sum, size) => sum + size);
    checkLimit(limits, 'expansionMib', inflated - FREE_EXPANSION * pack.spool.length);
    const checkAll = (): Promise<number> => check(context, checker, deferred);
    const treeDepth = await (inflated > IN_MEMORY_BYTES ? limitLargePacks(checkAll) : checkAll());

    const layout = planLayout(pack);
    const written = await writeChunks(pack, layout, { put, slice });
    const source = { pack, checker, layout, written, repository, treeDepth };
    const index = buildIndex(source);
    const bitmaps = options.bitmapFile && buildBitmaps(options.bitmapFile, source, index);
    await Promise.all([put(index), bitmaps && put(bitmaps)]);
    return {
      index: index.name,
      bitmaps: bitmaps?.name ?? '',
      version: 0,
      objects: layout.entries.length,
      bytes: written.bytes,
      created: unixTime(),
    };
  } finally {
    pack.spool.close();
  }
}

/** Runs the checks that need the whole pack, and returns a bound on the depth of its trees. */
async function check(
  context: IngestContext,
  checker: ObjectChecker,
  deferred: EntryNumber[],
): Promise<number> {
  const { pack, repository, slice } = context;
  const loader = new ObjectLoader(context);
  try {
    for (const entry of deferred) {
      const data = await loader.loadEntry(entry);
      checker.add(entry, pack.types[entry] as ObjectType, data.subarray(0, data.length));
      loader.release(data);
      if (slice.due) await slice.yield();
    }
    await new DeltaResolver(context, loader, checker).run();
    await checker.checkConnectivity(repository, slice);
    await checker.checkGitmodules(loader, slice);
    return await checker.treeDepths.check(loader);
  } finally {
    loader.close();
  }
}

/** Adds to `deferred` the commits, trees and tags that are too large to hold in memory during a slow upload. */
function scanListener(context: IngestContext, checker: ObjectChecker, deferred: EntryNumber[]): PackListener {
  const { pack, limits, budget } = context;
  return {
    begin(objects) {
      checkLimit(limits, 'objects', objects);
      budget.spend(objects * ENTRY_COST);
    },
    header({ kind, size }) {
      checkLimit(limits, 'objectMib', size);
      if (isWhole(kind) && kind !== BLOB) checkLimit(limits, 'treeMib', size);
      budget.spend(size);
    },
    entry(scanned) {
      const entry = pack.add(scanned);
      checkLimit(limits, 'objectMib', pack.resultSizes[entry]);
      // Readers size their memory by an entry's content, and no compressor pads like this.
      const { offset, end, header } = scanned;
      if (limits && end - offset > 2 * header.size + MIB) {
        const message = `the entry at offset ${offset} is far longer than its content`;
        throw new DhtError('damaged-pack', message, { offset });
      }
      const type = header.kind as ObjectType;
      if (!scanned.id || !pack.assignId(entry, scanned.id, type) || type === BLOB) return;
      if (scanned.data) checker.add(entry, type, scanned.data);
      else deferred.push(entry);
    },
    bytes(bytes) {
      checkLimit(limits, 'packMib', pack.spool.length + bytes.length);
      pack.spool.append(bytes);
    },
  };
}

/** Checks and stores the pack in the task's input. It may link to the objects in `packs`. */
export const ingestTask = defineTask(
  'ingest',
  async (
    task: PackSet & { bitmapFile?: Uint8Array; limits?: Limits; accepted?: readonly ObjectId[] },
    { storage, input, scratch, slice }: TaskContext<Storage>,
  ) =>
    ingestPack({
      repository: await openObjects(storage, task),
      input,
      bitmapFile: task.bitmapFile && asBuffer(task.bitmapFile),
      limits: task.limits,
      accepted: task.accepted,
      newSpool: () => fileSpool(scratch),
      put: (file) => storage.files.put(file),
      budget: UNLIMITED,
      slice,
    }),
);

export interface Ingested {
  pack: PackRef | undefined;
  /** The pack's files that are not stored yet. The commit stores them in parallel with its reftable. */
  pending: NamedFile[];
}

type SmallPack = Pick<IngestOptions, 'repository' | 'input' | 'limits' | 'accepted'> & {
  signal: AbortSignal;
};

/** Ingests a small pack on the event loop and stores nothing. If that is too much work, it calls `inWorker`. */
export function ingestInMemory(options: SmallPack, inWorker: () => Promise<Ingested>): Promise<Ingested> {
  const pending: NamedFile[] = [];
  const put = (file: NamedFile): Promise<void> => Promise.resolve(void pending.push(file));
  const [newSpool, slice] = [memorySpool, new TimeSlice(options.signal)];
  return withinBudget(
    INLINE_INFLATED_BYTES,
    async (budget) => ({ pack: await ingestPack({ ...options, newSpool, put, budget, slice }), pending }),
    inWorker,
  );
}
