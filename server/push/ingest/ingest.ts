import pLimit from 'p-limit';
import { DhtError } from '../../../shared/errors.ts';
import { BLOB, type ObjectType } from '../../../shared/git/object.ts';
import type { TimeSlice } from '../../../shared/async/time-slice.ts';
import { isWhole } from '../../../shared/pack/entry.ts';
import { PackScanner, type PackListener } from '../../../shared/pack/scanner.ts';
import { checkLimit, FREE_EXPANSION, MIB, type Limits } from '../../limits.ts';
import type { NamedFile } from '../../odb/stored-files.ts';
import type { ObjectDatabase } from '../../odb/object-database.ts';
import { PackIndex } from '../../odb/pack-index.ts';
import type { PackRef } from '../../odb/stored-pack.ts';
import type { Budget } from '../../worker/budget.ts';
import { buildBitmaps } from './bitmap-builder.ts';
import { Contents, IN_MEMORY_BYTES, type Workplace } from './contents.ts';
import { cutPack, layOut } from './cut.ts';
import { buildIndex } from './index-builder.ts';
import { Links } from './links.ts';
import { PushedPack, type EntryNumber } from './pushed-pack.ts';
import { DeltaResolver } from './resolve.ts';
import type { Spool } from './spool.ts';

/** What an entry costs beyond its bytes, in the budget's terms. */
const ENTRY_COST = 8192;
/** A thread checks only so many packs that inflate to much at a time, which bounds its memory. */
const heavyTurn = pLimit(2);

export interface Ingest {
  /** What the pack may link to and use as bases. */
  repository: ObjectDatabase;
  input: Iterable<Buffer> | AsyncIterable<Buffer>;
  /** Git's `.bitmap` file for the pack. */
  bitmapFile?: Buffer;
  /** Of a push. Objects that are only stored again have none, and are spared the checks of what is safe. */
  limits: Limits | undefined;
  newSpool: () => Spool;
  put: (blob: NamedFile) => Promise<void>;
  /** In bytes inflated. */
  budget: Budget;
  pace: TimeSlice;
}

/**
 * Checks a pack and stores it as chunks and an index. Nothing is put before all checks have passed.
 * An empty pack gives undefined.
 */
export async function ingestPack(job: Ingest): Promise<PackRef | undefined> {
  const { repository, limits, put, pace } = job;
  const { hash } = repository;
  const pack = new PushedPack(hash, job.newSpool());
  const workplace = { ...job, pack };
  const links = new Links(pack, limits);
  try {
    const unread: EntryNumber[] = [];
    await new PackScanner(job.input, hash, listener(workplace, links, unread), pace).run();
    if (pack.count === 0) return undefined;
    const inflated = pack.resultSizes.reduce((sum, size) => sum + size);
    checkLimit(limits, 'expansionMib', inflated - FREE_EXPANSION * pack.spool.length);
    if (inflated > IN_MEMORY_BYTES) await heavyTurn(check, workplace, links, unread);
    else await check(workplace, links, unread);

    const layout = layOut(pack);
    const cut = await cutPack(pack, layout, { put, pace });
    const index = buildIndex({ pack, links, layout, cut, repository });
    const bitmaps =
      job.bitmapFile && buildBitmaps(job.bitmapFile, hash, layout, new PackIndex(index.bytes, hash));
    await Promise.all([put(index), bitmaps && put(bitmaps)]);
    return {
      index: index.name,
      bitmaps: bitmaps?.name ?? '',
      version: 0,
      objects: layout.entries.length,
      bytes: cut.bytes,
      created: Math.floor(Date.now() / 1000),
    };
  } finally {
    pack.spool.close();
  }
}

async function check(job: Workplace, links: Links, unread: EntryNumber[]): Promise<void> {
  const { pack, repository, pace } = job;
  const contents = new Contents(job);
  try {
    for (const entry of unread) {
      const data = await contents.ofEntry(entry);
      links.add(entry, pack.types[entry] as ObjectType, data.subarray(0, data.length));
      contents.release(data);
      if (pace.due) await pace.yield();
    }
    await new DeltaResolver(job, contents, links).run();
    await links.proveConnected(repository, pace);
    await links.proveSafe(contents, pace);
  } finally {
    contents.close();
  }
}

/** `unread` gets the commits, trees and tags that are too large to be checked while a client takes its time. */
function listener({ pack, limits, budget }: Workplace, links: Links, unread: EntryNumber[]): PackListener {
  return {
    begin(objects) {
      checkLimit(limits, 'objects', objects);
      budget.spend(objects * ENTRY_COST);
    },
    admit({ kind, size }) {
      checkLimit(limits, 'objectMib', size);
      if (isWhole(kind) && kind !== BLOB) checkLimit(limits, 'treeMib', size);
      budget.spend(size);
    },
    entry(scanned) {
      const entry = pack.add(scanned);
      checkLimit(limits, 'objectMib', pack.resultSizes[entry]);
      // Readers size their memory by an entry's content, and no compressor pads like this.
      if (limits && scanned.end - scanned.offset > 2 * scanned.header.size + MIB)
        throw new DhtError(
          'damaged-pack',
          `the entry at offset ${scanned.offset} is far longer than its content`,
        );
      const type = scanned.header.kind as ObjectType;
      if (!scanned.id || !pack.name(entry, scanned.id, type) || type === BLOB) return;
      if (scanned.data) links.add(entry, type, scanned.data);
      else unread.push(entry);
    },
    bytes(bytes) {
      checkLimit(limits, 'packMib', pack.spool.length + bytes.length);
      pack.spool.append(bytes);
    },
  };
}
