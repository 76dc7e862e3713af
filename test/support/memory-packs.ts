import { Readable } from 'node:stream';
import { Caches } from '../../server/odb/caches.ts';
import { ObjectDatabase } from '../../server/odb/object-database.ts';
import type { PackRef } from '../../server/odb/stored-pack.ts';
import { ingestPack } from '../../server/push/ingest/ingest.ts';
import { memorySpool } from '../../server/push/ingest/spool.ts';
import { UNLIMITED } from '../../server/worker/budget.ts';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { SHA1 } from '../../shared/git/object.ts';
import { DEFAULT_LIMITS } from './limits.ts';

/** A repository's packs without a node, ingested by the node's own code. */
export class MemoryPacks {
  readonly files = new Map<string, Buffer>();
  readonly packs: PackRef[] = [];

  objects() {
    const files = { get: async (name: string) => this.files.get(name)!, put: async () => {} };
    return ObjectDatabase.open({ files, caches: new Caches(2 ** 24), scope: '' }, SHA1, this.packs);
  }

  async ingest(pack: Buffer, overrides = {}) {
    const stored = await ingestPack({
      repository: await this.objects(),
      input: Readable.from([pack]),
      limits: DEFAULT_LIMITS,
      newSpool: memorySpool,
      put: async ({ name, bytes }) => void this.files.set(name, bytes),
      budget: UNLIMITED,
      slice: new TimeSlice(),
      ...overrides,
    });
    if (stored) this.packs.push(stored);
  }
}
