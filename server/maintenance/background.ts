// The maintenance that a node does for itself, apart from the round that all nodes share.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { DhtError } from '../../shared/errors.ts';
import type { ChunkStore } from '../backend/chunk-store.ts';
import type { DiskCache } from '../backend/disk-cache.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { tryDecoding } from '../backend/records.ts';
import { decodeManifest, manifestKey } from '../repository/manifest.ts';
import { hasLargeOldIndex } from './indexes.ts';

/** Has `upgrade` convert each repository that has a large index of format 1. */
export async function upgradeOldIndexes(
  meta: MetadataStore,
  upgrade: (name: string) => Promise<void>,
): Promise<void> {
  const names = [];
  for await (const { key, value } of meta.scan(manifestKey(''))) {
    const manifest = tryDecoding(() => decodeManifest(value, key));
    if (!(manifest instanceof DhtError) && !manifest.home && hasLargeOldIndex(manifest.packs))
      names.push(manifest.name);
  }
  for (const name of names) await upgrade(name);
}

/** Removes the copies of deleted files from the disk cache, now and then every `everyMs`, until `stopping` aborts. */
export async function keepDiskCachePruned(
  { disk, chunks, everyMs }: { disk: DiskCache; chunks: ChunkStore; everyMs: number },
  log: Logger,
  stopping: AbortSignal,
): Promise<void> {
  do {
    await disk.prune(chunks, stopping).catch((err: unknown) => {
      if (!stopping.aborted) log.warn({ err }, 'the disk cache could not be pruned, and will be tried again');
    });
  } while (await sleep(everyMs, true, { signal: stopping, ref: false }).catch(() => false));
}
