import type { Logger } from 'pino';
import type { AnswerCache } from './fetch/answer-cache.ts';
import type { Policy } from './maintenance/job.ts';
import type { Keeper } from './maintenance/keeper.ts';
import type { Pins } from './maintenance/pins.ts';
import type { Limits } from './limits.ts';
import type { Mirrors } from './mirror/mirrors.ts';
import type { Caches } from './odb/caches.ts';
import type { CountedChunkStore } from './backend/counted-chunk-store.ts';
import type { Engine } from './backend/engine.ts';
import type { MetadataStore } from './backend/metadata-store.ts';
import type { Workers } from './worker/workers.ts';

/** What the repositories of a node share. */
export interface Services {
  meta: MetadataStore;
  chunks: CountedChunkStore;
  /** What stands behind `chunks`, with all that the node was told of it. */
  chunkEngine: Engine;
  caches: Caches;
  answers: AnswerCache;
  workers: Workers;
  keeper: Keeper;
  mirrors: Mirrors;
  pins: Pins;
  policy: Policy;
  limits: Limits;
  log: Logger;
  /** Aborted when the node stops. */
  stopping: AbortSignal;
}

/** Checks a repository's cached blobs. A damaged one is read again when needed, and nothing made from it is kept. */
export async function dropDamagedEntries({ caches, answers, log }: Services, name: string): Promise<void> {
  const blobs = [...(await caches.chunks.dropDamaged(name)), ...(await caches.tables.dropDamaged(name))];
  if (blobs.length === 0) return;
  log.error({ blobs }, "cached blobs were damaged in memory; check the machine's RAM");
  caches.dropDerived();
  answers.clear();
}
