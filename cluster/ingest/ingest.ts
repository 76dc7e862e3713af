import { DhtError } from '../../shared/errors.ts';
import { BLOB, type ObjectType } from '../../shared/git/object.ts';
import type { Pace } from '../../shared/pace.ts';
import { PackScanner, type PackListener } from '../../shared/pack/scanner.ts';
import type { NamedBlob } from '../storage/blobs.ts';
import type { ObjectDatabase } from '../storage/object-database.ts';
import { MAX_OBJECT_BYTES } from '../storage/object-reader.ts';
import { PackIndex } from '../storage/pack-index.ts';
import type { PackRef } from '../storage/stored-pack.ts';
import type { Budget } from '../worker/budget.ts';
import { buildBitmaps } from './bitmap-builder.ts';
import { cutPack, layOut } from './cut.ts';
import { buildIndex } from './index-builder.ts';
import { Links } from './links.ts';
import { PushedPack } from './pushed-pack.ts';
import { DeltaResolver } from './resolve.ts';
import type { Spool } from './spool.ts';

/** What an entry costs beyond its bytes, in the budget's terms. */
const ENTRY_COST = 8192;

export interface Ingest {
  /** What the pack may link to and use as bases. */
  repository: ObjectDatabase;
  input: AsyncIterable<Buffer>;
  /** Git's `.bitmap` file for the pack. */
  bitmapFile?: Buffer;
  spool: Spool;
  put: (blob: NamedBlob) => Promise<void>;
  /** In bytes inflated. */
  budget: Budget;
  pace: Pace;
}

/**
 * Checks a pack and stores it as chunks and an index. Nothing is put before all checks have passed.
 * An empty pack gives undefined.
 */
export async function ingestPack(job: Ingest): Promise<PackRef | undefined> {
  const { repository, spool, put, budget, pace } = job;
  const { hash } = repository;
  const pack = new PushedPack(hash, spool);
  const links = new Links(pack);
  try {
    await new PackScanner(job.input, hash, listener(pack, links, budget), pace).run();
    if (pack.count === 0) return undefined;
    const resolver = new DeltaResolver({ pack, links, repository, budget, pace });
    await resolver.run();
    await links.proveConnected(repository, pace);

    const layout = layOut(pack);
    const cut = await cutPack(pack, layout, { put, content: (entry) => resolver.content(entry), pace });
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
    spool.close();
  }
}

function listener(pack: PushedPack, links: Links, budget: Budget): PackListener {
  return {
    begin: (objects) => budget.spend(objects * ENTRY_COST),
    admit({ kind, size }) {
      if (kind !== BLOB && size > MAX_OBJECT_BYTES) {
        throw new DhtError('LIMIT', `an entry has ${size} bytes, and the limit is ${MAX_OBJECT_BYTES}`);
      }
      budget.spend(size);
    },
    entry(scanned) {
      const entry = pack.add(scanned);
      const type = scanned.header.kind as ObjectType;
      if (scanned.id && pack.name(entry, scanned.id, type) && scanned.data)
        links.add(entry, type, scanned.data);
    },
    bytes: (bytes) => pack.spool.append(bytes),
  };
}
