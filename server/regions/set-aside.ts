import type { Logger } from 'pino';
import { DhtError, hasReason } from '../../shared/errors.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { renameRepository } from '../repository/catalog.ts';
import { UNPLACED, type Manifest } from '../repository/manifest.ts';
import { findName, MAX_NAME_LENGTH, movedKey } from '../repository/name-index.ts';
import { deleteHomeRecords } from './home-records.ts';
import type { Links } from './links.ts';
import { HANDOVERS, keyOf, REPLICAS } from './records.ts';

/**
 * Turns a copy that may have pushes which the present home lacks into a repository of its own, `NAME.fenced-REGION-TERM`.
 * It does nothing if the copy has been replaced since `seen`.
 */
export async function setAside(
  { meta, links, log }: { meta: MetadataStore; links: Links; log: Logger },
  seen: Manifest,
): Promise<void> {
  const { name } = seen;
  const id = (await findName(meta, name))?.id;
  const suffix = `.fenced-${links.region.replace(/[^\w.-]/g, '_')}-${seen.term}`;
  for (let number = 1; ; number++) {
    const ending = number === 1 ? suffix : `${suffix}.${number}`;
    const newName = name.slice(0, MAX_NAME_LENGTH - ending.length) + ending;
    try {
      await renameRepository(meta, name, newName, (manifest) => {
        if (manifest.epoch !== seen.epoch || manifest.term !== seen.term)
          throw new DhtError('repository-changed', 'the copy has been replaced');
        return { ...manifest, ...UNPLACED, upstream: '' };
      });
    } catch (error) {
      if (hasReason(error, 'repository-exists')) continue;
      if (hasReason(error, 'repository-changed') || DhtError.from(error).code === 'NOT_FOUND') return;
      throw error;
    }
    // The name is another region's now, so it must not lead here. Hooks would report a repository that nobody uses.
    await meta.transact({
      expect: [],
      delete: [movedKey(name), keyOf(REPLICAS, name), keyOf(HANDOVERS, name)],
    });
    if (id) await deleteHomeRecords(meta, id);
    log.warn(
      { repository: name, newName, version: seen.version },
      "another region's copy has replaced this one, which is kept under a new name; push from it what is missing, and delete it",
    );
    return;
  }
}
