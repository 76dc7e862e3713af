import { hostname } from 'node:os';
import { DhtError } from '../../shared/errors.ts';
import { VERSION } from '../../shared/version.ts';
import type { wire } from '../../shared/wire/messages.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Engine } from '../store/engine.ts';
import type { Visit } from '../visit/visit.ts';

/** Reads both stores, past the caches, and reports how that went. */
export async function measureHealth(visit: Visit): Promise<wire.Health.$Properties> {
  const {
    services,
    repository: { appliedVersion },
  } = visit;
  const { caches, meta, chunks, region } = services;
  let snapshot = undefined as Snapshot | undefined;
  const metadataHealth = await probe(meta.engine, async () => (snapshot = await visit.find()));
  const chunkHealth = await probe(chunks.engine, async () => {
    // The newest reftable is the smallest blob that the repository depends on.
    const table = snapshot?.manifest.tables.at(-1);
    if (table) await visit.repository.storage.blobs.get(table);
    else for await (const blob of chunks.list('probe/')) return blob;
    return undefined;
  });
  const node = {
    name: hostname(),
    region,
    softwareVersion: VERSION,
    uptimeSeconds: Math.floor(process.uptime()),
    answering: true,
    appliedVersion,
    cacheBytes: caches.bytes,
    cacheCapacity: caches.capacity,
    cacheHits: caches.chunks.hits + caches.tables.hits,
    cacheMisses: caches.chunks.misses + caches.tables.misses,
  };
  return { cursor: snapshot?.cursor, nodes: [node], metadata: metadataHealth, chunks: chunkHealth };
}

async function probe(engine: Engine, read: () => Promise<unknown>): Promise<wire.StoreHealth.$Properties> {
  const start = performance.now();
  const inspecting = engine.inspect();
  const problem = await read().then(
    () => '',
    (error: unknown) => DhtError.from(error).message,
  );
  const latencyMs = performance.now() - start;
  const { copies, problem: warning } = await inspecting;
  return { engine: engine.name, copies, latencyMs, problem, warning };
}
