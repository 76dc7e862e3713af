import pLimit from 'p-limit';
import type { Logger } from 'pino';
import { warmNodes } from '../../shared/identity/rendezvous.ts';
import type { MetadataStore, Watch } from '../backend/metadata-store.ts';
import type { stored } from '../backend/records.ts';
import { decodeManifest, manifestKey } from '../repository/manifest.ts';
import type { Repositories, Repository } from '../repository/repository.ts';
import { ALIVE, servingNodes } from './registry.ts';

/** One push may take this much of the page cache before anyone has asked for it. */
const CACHE_SHARE = 0.125;
const CONCURRENT_REPOSITORIES = 4;

/** Caches other nodes' pushes to the repositories that rendezvous hashing assigns to the node `locator`. */
export async function startWarming(
  { meta, repositories, log }: { meta: MetadataStore; repositories: Repositories; log: Logger },
  locator: string,
  stopping: AbortSignal,
): Promise<Watch> {
  const limit = pLimit(CONCURRENT_REPOSITORIES);
  const waiting = new Set<string>();
  let nodes: Promise<stored.NodeRecord[]> | undefined;

  async function warm(key: string): Promise<void> {
    waiting.delete(key);
    const serving = await (nodes ??= servingNodes(meta));
    // A node caches the pushes that it takes itself.
    const entry = serving.length > 1 ? await meta.get(key) : undefined;
    if (!entry) return;
    const { name } = decodeManifest(entry.value, key);
    if (warmNodes(serving, name).some((node) => node.locator === locator))
      await load(repositories.open(name));
  }

  const watches = await Promise.all([
    meta.watch(ALIVE, () => (nodes = undefined)),
    meta.watch(manifestKey(''), (key) => {
      if (waiting.has(key)) return;
      waiting.add(key);
      limit(warm, key).catch((error: unknown) => {
        nodes = undefined;
        if (!stopping.aborted) log.warn({ err: error, key }, 'a push could not be loaded ahead');
      });
    }),
  ]);
  return {
    async close() {
      limit.clearQueue();
      await Promise.all(watches.map((watch) => watch.close()));
    },
  };
}

/** Loads the refs, the indexes, and the chunks of the newest packs that fit. */
async function load(repository: Repository): Promise<void> {
  const snapshot = await repository.find();
  if (!snapshot) return;
  const [{ packs }] = await Promise.all([snapshot.objects(), snapshot.refs()]);
  let room = repository.storage.caches.pages.capacity * CACHE_SHARE;
  for (const pack of packs.toReversed()) {
    if ((room -= pack.ref.bytes) < 0) return;
    for (const number of pack.index.chunks.keys()) await pack.warm(number);
  }
}
