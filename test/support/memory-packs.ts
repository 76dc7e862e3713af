import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Caches } from '../../server/odb/caches.ts';
import { ObjectDatabase } from '../../server/odb/object-database.ts';
import { PageCache } from '../../server/odb/page-cache.ts';
import type { PackRef } from '../../server/odb/stored-pack.ts';
import { ingestPack } from '../../server/push/ingest/ingest.ts';
import { UNLIMITED } from '../../server/worker/budget.ts';
import { memorySpool } from '../../server/worker/spool.ts';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { ColumnMemory } from '../../shared/column.ts';
import { SHA1 } from '../../shared/git/object.ts';
import { DEFAULT_LIMITS } from './limits.ts';

const MIB = 2 ** 20;

/** A repository's packs without a node, ingested by the node's own code. With a folder, long indexes are paged. */
export class MemoryPacks {
  readonly files = new Map<string, Buffer>();
  readonly packs: PackRef[] = [];

  constructor(
    private readonly folder?: string,
    readonly pages = PageCache.create(MIB),
  ) {}

  objects() {
    const locate = async (names: string[]) =>
      names.map((name) => {
        const path = join(this.folder!, name);
        writeFileSync(path, this.files.get(name)!);
        return { path };
      });
    const files = { get: async (name: string) => this.files.get(name)!, put: async () => {}, locate };
    const caches = new Caches(this.pages, { tables: MIB, objects: MIB, derived: MIB });
    return ObjectDatabase.open({ files, caches, scope: '' }, SHA1, this.packs);
  }

  async ingest(pack: Buffer, overrides = {}) {
    const spool = memorySpool();
    spool.append(pack);
    const stored = await ingestPack({
      repository: await this.objects(),
      spool,
      limits: DEFAULT_LIMITS,
      newSpool: memorySpool,
      memory: new ColumnMemory(),
      contentBytes: 64 * MIB,
      put: async ({ name, bytes }) => void this.files.set(name, bytes),
      paged: this.folder !== undefined,
      budget: UNLIMITED,
      slice: new TimeSlice(),
      ...overrides,
    });
    if (stored) this.packs.push(stored);
  }
}
