import { DhtError } from '../../shared/errors.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { lastScrub } from '../maintenance/scrub.ts';
import { mirrorState } from '../mirror/records.ts';
import { readRegistry, servingNodes, type Peer } from '../membership/registry.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Engine } from '../backend/engine.ts';
import type { Visit } from '../service/visit.ts';

/** Reads both stores, past the caches, and reports how that went and what the nodes last said. */
export async function measureHealth(visit: Visit): Promise<wire.Health.$Properties> {
  const { services, membership, arrival } = visit;
  const { meta, chunks, chunkEngine } = services;
  const own = membership.record;
  // The probe tells why, if this fails.
  const registry = readRegistry(meta).catch(() => []);
  let snapshot = undefined as Snapshot | undefined;
  const metadataHealth = await probe(meta.engine, async () => (snapshot = await visit.find()));
  const chunkHealth = await probe(chunkEngine, async () => {
    // The newest reftable is the smallest blob that the repository depends on.
    const table = snapshot?.manifest.tables.at(-1);
    if (table) await visit.repository.storage.blobs.get(table);
    else for await (const blob of chunks.list('probe/')) return blob;
    return undefined;
  });
  const others = (await registry).filter(({ record }) => record.locator !== own.locator);
  const nodes = [{ record: own, state: 'up' } as Peer, ...others].map(
    ({ record, state }): wire.NodeHealth.$Properties => ({
      ...record,
      state,
      answering: record === own,
      uptimeSeconds: Math.max(0, Math.floor(Date.now() / 1000) - record.started),
      appliedVersion: new Map(Object.entries(record.appliedVersions)).get(arrival.name),
    }),
  );
  const mirror = snapshot && (await mirrorState(visit.repository, snapshot));
  const scrub = snapshot && (await lastScrub(visit.repository));
  return { cursor: snapshot?.cursor, nodes, scrub, mirror, metadata: metadataHealth, chunks: chunkHealth };
}

export async function listNodes({ services, membership }: Visit): Promise<wire.NodeList.$Properties> {
  const nodes = (await servingNodes(services.meta)).map(({ locator, name, region, address }) => ({
    ...{ locator, name, region, address },
    answering: locator === membership.locator,
  }));
  return { nodes };
}

async function probe(engine: Engine, read: () => Promise<unknown>): Promise<wire.StoreHealth.$Properties> {
  const start = performance.now();
  const inspecting = engine.inspect();
  const problem = await read().then(
    () => '',
    (error: unknown) => DhtError.from(error).message,
  );
  const latencyMs = performance.now() - start;
  const { problem: warning, ...replication } = await inspecting;
  return { engine: engine.name, latencyMs, problem, warning, ...replication };
}
