import pLimit from 'p-limit';
import { TimeSlice } from '../../../shared/async/time-slice.ts';
import { piecesOf, type Pieces } from '../../../shared/bytes.ts';
import { withSpareMemory, type ColumnMemory } from '../../../shared/column.ts';
import { DhtError } from '../../../shared/errors.ts';
import { BLOB, type ObjectType } from '../../../shared/git/object.ts';
import { isWhole } from '../../../shared/pack/entry.ts';
import { PackScanner, type PackListener } from '../../../shared/pack/scanner.ts';
import { PAGED_FORMAT, unixTime } from '../../backend/records.ts';
import { checkLimit, FREE_EXPANSION, MIB } from '../../limits.ts';
import { writeIndex } from '../../odb/index-writer.ts';
import { PageWriter } from '../../odb/page-writer.ts';
import { namedFile, type NamedFile } from '../../odb/stored-files.ts';
import type { PackRef } from '../../odb/stored-pack.ts';
import { withinBudget, type Budget } from '../../worker/budget.ts';
import { memorySpool, type Spool } from '../../worker/spool.ts';
import { planLayout, writeChunks, type Layout } from './chunk-writer.ts';
import { DeltaResolver } from './delta-resolver.ts';
import { indexContent } from './index-builder.ts';
import { ObjectChecker } from './object-checker.ts';
import { ObjectLoader, type IngestContext } from './object-loader.ts';
import { PushedPack, type EntryNumber } from './pushed-pack.ts';

/** What each entry takes from the budget, beyond its size. */
const ENTRY_COST = 8192;
/** A pack that exceeds either of these sizes is ingested in a worker thread. */
export const INLINE_PACK_BYTES = 256 * 1024;
const INLINE_INFLATED_BYTES = 16 * 1024 * 1024;

/** The event loop checks this many packs at a time, which bounds their memory. */
const limitInline = pLimit(4);
/** No entry takes fewer bytes of a pack. */
export const MIN_ENTRY_BYTES = 9;

interface IngestOptions extends Omit<IngestContext, 'pack'> {
  /** Holds the whole pack. */
  spool: Spool;
  /** For what is known of each object. */
  memory: ColumnMemory;
  put: (file: NamedFile) => Promise<void>;
  /** Whether a long index goes to files of pages. Those can be read only once they are stored. */
  paged: boolean;
  /** The result lists the blobs that are larger than this, unless it is 0. */
  maxFileBytes?: number;
}

/** `largeBlobs` has the ordinals of the blobs over `maxFileBytes`, and is absent without that. */
export type IngestedPack = PackRef & { largeBlobs?: number[] };

/**
 * Checks a pack and stores it as chunks and an index. Nothing is stored before all checks have passed.
 * An empty pack gives undefined.
 */
export async function ingestPack(options: IngestOptions): Promise<IngestedPack | undefined> {
  const { repository, spool, limits, put, slice, maxFileBytes } = options;
  const { hash } = repository;
  const keptDeltas = options.newSpool();
  const pack = new PushedPack(hash, spool, keptDeltas, options.memory);
  const context = { ...options, pack };
  const checker = new ObjectChecker(context);
  let treeDepth;
  try {
    const deferred: EntryNumber[] = [];
    await new PackScanner(piecesOf(spool), hash, scanListener(context, checker, deferred), slice).run();
    if (pack.count === 0) return undefined;
    checkLimit(limits, 'expansionMib', pack.inflatedBytes - FREE_EXPANSION * spool.length);
    treeDepth = await check(context, checker, deferred);
  } finally {
    keptDeltas.close();
  }

  const layout = await planLayout(pack, slice);
  const written = await writeChunks(pack, layout, { put, slice });
  const content = await indexContent({ pack, checker, layout, written, repository, treeDepth, slice });
  const index = namedFile(
    'index',
    await writeIndex(content, hash, new PageWriter(options.paged ? put : undefined), slice),
  );
  await put(index);
  return {
    index: index.name,
    indexFormat: PAGED_FORMAT,
    bitmaps: '',
    version: 0,
    objects: layout.entries.length,
    bytes: written.bytes,
    created: unixTime(),
    ...(maxFileBytes ? { largeBlobs: await blobsOver(maxFileBytes, pack, layout, slice) } : {}),
  };
}

/** The size of a delta's object is known from the scan, so this reads nothing. */
async function blobsOver(
  bytes: number,
  pack: PushedPack,
  { entries }: Layout,
  slice: TimeSlice,
): Promise<number[]> {
  const ordinals = [];
  for (let ordinal = 0; ordinal < entries.length; ordinal++) {
    const entry = entries.get(ordinal);
    if (pack.resultSizes.get(entry) > bytes && pack.typeOf(entry) === BLOB) ordinals.push(ordinal);
    if (ordinal % 1024 === 1023 && slice.due) await slice.yield();
  }
  return ordinals;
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
      checker.add(entry, pack.typeOf(entry), data.subarray(0, data.length));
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

/** Adds to `deferred` the commits, trees and tags that are so large that the scan does not keep their content. */
function scanListener(context: IngestContext, checker: ObjectChecker, deferred: EntryNumber[]): PackListener {
  const { pack, limits, budget } = context;
  return {
    begin(objects) {
      checkLimit(limits, 'objects', objects);
      budget.spend(objects * ENTRY_COST);
      pack.ids.reserve(Math.min(objects, pack.spool.length / MIN_ENTRY_BYTES));
    },
    header({ kind, size }) {
      checkLimit(limits, 'objectMib', size);
      if (isWhole(kind) && kind !== BLOB) checkLimit(limits, 'treeMib', size);
      budget.spend(size);
    },
    entry(scanned) {
      const entry = pack.add(scanned);
      checkLimit(limits, 'objectMib', pack.resultSizes.get(entry));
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
  };
}

export interface Ingested {
  pack: IngestedPack | undefined;
  /** The pack's files that are not stored yet. The commit stores them in parallel with its reftable. */
  pending: NamedFile[];
}

type SmallPack = Pick<IngestOptions, 'repository' | 'limits' | 'accepted' | 'maxFileBytes'> & {
  input: Pieces;
  signal: AbortSignal;
};

/** Ingests a small pack on the event loop and stores nothing. If that is too much work, it calls `inWorker`. */
export function ingestInMemory(options: SmallPack, inWorker: () => Promise<Ingested>): Promise<Ingested> {
  async function inMemory(budget: Budget, memory: ColumnMemory): Promise<Ingested> {
    const spool = memorySpool();
    for await (const piece of options.input) {
      budget.spend(piece.length);
      spool.append(piece);
    }
    const pending: NamedFile[] = [];
    const pack = await ingestPack({
      ...options,
      spool,
      newSpool: memorySpool,
      memory,
      contentBytes: 4 * INLINE_INFLATED_BYTES,
      put: (file) => Promise.resolve(void pending.push(file)),
      paged: false,
      budget,
      slice: new TimeSlice(options.signal),
    });
    return { pack, pending };
  }
  const inTurn = (budget: Budget): Promise<Ingested> =>
    limitInline(() => withSpareMemory((memory) => inMemory(budget, memory)));
  return withinBudget(INLINE_INFLATED_BYTES, inTurn, inWorker);
}
