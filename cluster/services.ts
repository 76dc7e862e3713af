import type { Logger } from 'pino';
import type { AnswerCache } from './fetch/answer-cache.ts';
import type { Caches } from './storage/caches.ts';
import type { ChunkStore } from './store/chunk-store.ts';
import type { Engine } from './store/engine.ts';
import type { MetadataStore } from './store/metadata-store.ts';
import type { Workers } from './worker/workers.ts';

/** What the repositories of a node share. */
export interface Services {
  meta: MetadataStore;
  chunks: ChunkStore;
  /** What stands behind `chunks`, with all that the node was told of it. */
  chunkEngine: Engine;
  caches: Caches;
  answers: AnswerCache;
  workers: Workers;
  log: Logger;
  /** Aborted when the node stops. */
  stopping: AbortSignal;
}
