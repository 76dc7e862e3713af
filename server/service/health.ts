import { DhtError } from '../../shared/errors.ts';
import type { Engine, Replication } from '../backend/engine.ts';
import type { Stores } from '../backend/installation.ts';
import { unixTime, type stored } from '../backend/records.ts';
import { lastScrub } from '../maintenance/scrub.ts';
import type { Membership } from '../membership/membership.ts';
import { readRegistry, servingNodes, type Peer } from '../membership/registry.ts';
import { lastSync } from '../mirror/records.ts';
import type { Problem, Problems } from '../repository/problems.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { ACCESS_KEY } from './access/tokens.ts';
import type { RequestContext } from './request-context.ts';

/** `answering` marks the node that answers the request. */
type NodeAddress = Pick<stored.NodeRecord, 'locator' | 'name' | 'region' | 'address'> & {
  answering: boolean;
};
/** A node's whole record. `appliedVersion` is the newest version of the repository that the node has seen. */
type NodeHealth = NodeAddress & { state: Peer['state']; uptimeSeconds: number; appliedVersion?: number };
/** `problem` says why the read failed. `warning` says what is wrong with the replicas, even if the read succeeded. */
type StoreHealth = Replication & { engine: string; latencyMs: number; warning?: string };

interface HealthReport {
  cursor?: Snapshot['cursor'];
  nodes: NodeHealth[];
  metadata: StoreHealth;
  chunks: StoreHealth;
  scrub?: stored.Scrub;
  mirror?: { upstream: string; synced: number; problem: string; partial: boolean };
  problems?: Problem[];
}

export class Health {
  constructor(
    private readonly stores: Stores,
    /** The chunk store's engine, with Ceph's metrics if the node was given them. */
    private readonly chunkEngine: Engine,
    private readonly membership: Membership,
    private readonly problems: Problems,
  ) {}

  /** Reads both stores, bypassing the caches, and adds what the nodes last reported. */
  async report(request: RequestContext): Promise<HealthReport> {
    const { meta, chunks } = this.stores;
    const own = this.membership.record;
    // If this read fails, the probe of the metadata store says why.
    const registry = readRegistry(meta).catch(() => []);
    let snapshot = undefined as Snapshot | undefined;
    const metadataHealth = await probe(meta.engine, async () => (snapshot = await request.find()));
    const chunkHealth = await probe(this.chunkEngine, async () => {
      // The newest reftable is the smallest file that the repository depends on.
      const table = snapshot?.manifest.tables.at(-1);
      if (table) await request.repository.storage.files.get(table);
      else for await (const file of chunks.list('probe/')) return file;
      return undefined;
    });
    const others = (await registry).filter(({ record }) => record.locator !== own.locator);
    const nodes = [{ record: own, state: 'up' } as Peer, ...others].map(({ record, state }) => ({
      ...record,
      state,
      answering: record === own,
      uptimeSeconds: Math.max(0, unixTime() - record.started),
      appliedVersion: new Map(Object.entries(record.appliedVersions)).get(
        snapshot?.manifest.name ?? request.info.name,
      ),
    }));
    const report: HealthReport = { nodes, metadata: metadataHealth, chunks: chunkHealth };
    if (!snapshot) return report;
    const { upstream, home } = snapshot.manifest;
    // Only a mirror's home knows of its syncs.
    if (upstream && !home) {
      const { synced, problem, partial } = await lastSync(meta, request.repository);
      // The host has just answered for a cached copy, which has no syncs.
      report.mirror = { upstream, synced: snapshot.isCachedCopy ? unixTime() : synced, problem, partial };
    }
    const scrub = await lastScrub(meta, await request.repository.id());
    return { ...report, cursor: snapshot.cursor, scrub, problems: request.problemsIn(this.problems) };
  }

  async listNodes(): Promise<NodeAddress[]> {
    const nodes = await servingNodes(this.stores.meta);
    const own = this.membership.locator;
    return nodes.map((node) => ({ ...node, answering: node.locator === own }));
  }

  /** Throws if the metadata store cannot be read. Anyone may ask, so the error gives no detail. */
  async checkReady(): Promise<void> {
    await this.stores.meta.get(ACCESS_KEY).catch(() => {
      throw new DhtError('store-unavailable', 'this node cannot read its metadata store');
    });
  }
}

async function probe(engine: Engine, read: () => Promise<unknown>): Promise<StoreHealth> {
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
