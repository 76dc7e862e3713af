import { Bitset } from '../../shared/bitset.ts';
import { Pace } from '../../shared/pace.ts';
import { contentOf } from '../fetch/whole-packs.ts';
import type { PackRef } from '../storage/stored-pack.ts';
import type { Repository } from './repository.ts';
import { replacePacks, rewritePack } from './rewrite.ts';
import type { Snapshot } from './snapshot.ts';

/** Fewer packs than this are not worth merging. */
const MERGED_AT_ONCE = 16;

/**
 * Where the run of newest packs starts in which none is twice the size of all that follow it, if it is
 * long enough. Merging such runs keeps the number of packs logarithmic. The cached pack is left alone.
 */
export function mergeStart(packs: readonly Pick<PackRef, 'bytes'>[]): number | undefined {
  let start = packs.length - 1;
  for (let sum = packs.at(-1)?.bytes ?? 0; start > 1 && packs[start - 1].bytes < 2 * sum;)
    sum += packs[--start].bytes;
  return packs.length - start >= MERGED_AT_ONCE ? start : undefined;
}

/** Starts a merge in the background, if one is due and none is waiting. */
export function mergeSmallPacks(repository: Repository, { manifest }: Snapshot): void {
  const { housekeeping, services } = repository;
  if (housekeeping.pendingCount > 0 || mergeStart(manifest.packs) === undefined) return;
  housekeeping(() => merge(repository, services.stopping)).catch((error: unknown) => {
    if (!services.stopping.aborted)
      services.log.warn({ repository: repository.name, err: error }, 'packs were not merged');
  });
}

async function merge(repository: Repository, signal: AbortSignal): Promise<void> {
  const snapshot = await repository.snapshot();
  const { packs } = snapshot.manifest;
  const start = mergeStart(packs);
  if (start === undefined) return;
  const database = await snapshot.objects();
  const inEarlier = new Bitset();
  inEarlier.addRange(0, database.starts[start]);
  const objects = await contentOf(database, start, packs.length, new Pace(signal));
  const merged = await rewritePack(repository, {
    snapshot,
    objects,
    earlier: packs.slice(0, start),
    inEarlier,
    signal,
  });
  await replacePacks(repository, snapshot, start, [merged]);
}
