// Which replicas may be deleted when they are idle or space is short. The cache's `Evictor` decides when.
import { DhtError } from '../../shared/errors.ts';
import type { Evictable } from '../cache/eviction.ts';
import { timesIn } from '../cache/records.ts';
import type { Manifest } from '../repository/manifest.ts';
import { HANDOVERS, keyOf, nameIn, REPLICAS } from './records.ts';
import { deleteReplica, type StoreDependencies } from './replica-store.ts';
import type { Replicas } from './replicas.ts';
import { survey } from './survey.ts';

/** Throws unless the manifest is that of a replica which no move is about to promote. */
export function requireDispensable({ name, home, movingTo }: Manifest): void {
  if (!home || movingTo) throw new DhtError('repository-changed', `${name} is no longer only a replica`);
}

export function evictableReplicas(
  dependencies: StoreDependencies & { replicas: Replicas; onEvicted(name: string): void },
  maxIdleMs: number,
): Evictable {
  const { meta, repositories, replicas, links, log } = dependencies;

  /** A replica whose home is out of reach may be the only copy that is left. */
  async function findDispensable(name: string): Promise<{ id: string; manifest: Manifest } | undefined> {
    const { repository, snapshot } = await repositories.find(name);
    const manifest = snapshot?.manifest;
    if (!manifest?.home || manifest.movingTo || manifest.pinned.includes(links.region)) return undefined;
    if (!links.reaches(manifest.home) || (await meta.get(keyOf(HANDOVERS, name)))) return undefined;
    return { id: await repository.id(), manifest };
  }

  return {
    budgetFlag: '--replica-disk-mib',
    maxIdleMs,
    async list() {
      const entries = [];
      for await (const entry of meta.scan(REPLICAS)) entries.push(entry);
      const copies = [];
      for (const entry of entries) {
        const name = nameIn(REPLICAS, entry.key);
        const id = (await findDispensable(name))?.id;
        if (id)
          copies.push({
            name,
            id,
            usedMs: Math.max(timesIn(entry).usedMs, replicas.peek(name)?.usage.usedMs ?? 0),
          });
      }
      return copies;
    },
    async delete({ name, bytes }) {
      const manifest = (await findDispensable(name))?.manifest;
      if (!manifest) return false;
      const [atHome] = await survey(links, name, { regions: [manifest.home] });
      if (atHome.role !== 'home' || atHome.manifest?.pinned.includes(links.region)) return false;
      // Without its record the replica is no longer followed, and so is not made again.
      const record = await meta.get(keyOf(REPLICAS, name));
      if (!record || !(await meta.transact({ expect: [record], delete: [record.key] }))) return false;
      await deleteReplica(dependencies, manifest, requireDispensable);
      dependencies.onEvicted(name);
      log.info({ repository: name, bytes }, 'a replica was evicted');
      return true;
    },
  };
}
