// Builds the services that deal with other hosts and with LFS objects: the cache, forwarded writes and Git LFS.
import type { Logger } from 'pino';
import type { Registry } from 'prom-client';
import type { Stores } from '../backend/installation.ts';
import { ReadThroughCache } from '../cache/cache.ts';
import type { CacheSettings } from '../cache/upstreams.ts';
import { HostClient } from '../host/client.ts';
import { HostGit } from '../host/git.ts';
import { HostLfs } from '../host/lfs.ts';
import { MirrorLfs } from '../host/mirror-lfs.ts';
import { LfsDownloads } from '../lfs/downloads.ts';
import { LfsStore } from '../lfs/store.ts';
import type { Limits } from '../limits.ts';
import type { DeletedRepositoryCleaner } from '../maintenance/sweep.ts';
import type { Mirrors } from '../mirror/mirrors.ts';
import type { PushProcessor } from '../push/push.ts';
import type { ReplicaLfs } from '../regions/replica-lfs.ts';
import type { Problems } from '../repository/problems.ts';
import type { Repositories } from '../repository/repository.ts';
import type { Workers } from '../worker/workers.ts';
import { CachedCalls } from './cache/agents.ts';
import { Forwarding } from './forwarding.ts';
import { CachedLfs } from './lfs/cached.ts';
import { LfsLocking } from './lfs/locking.ts';
import { MirroredLfs } from './lfs/mirrored.ts';
import { LfsObjects } from './lfs/objects.ts';

interface Dependencies extends Pick<Stores, 'meta' | 'chunks'> {
  repositories: Repositories;
  workers: Workers;
  pushes: PushProcessor;
  mirrors: Mirrors;
  cleaner: DeletedRepositoryCleaner;
  problems: Problems;
  /** Only a node of a federation has this. */
  replicaLfs?: ReplicaLfs;
  registry: Registry;
  limits: Limits;
  log: Logger;
  stopping: AbortSignal;
}

interface HostServices {
  git: HostGit;
  cache: ReadThroughCache;
  cached: CachedCalls;
  forwarding: Forwarding;
  mirroredLfs: MirroredLfs;
  lfs: { objects: LfsObjects; locking: LfsLocking };
}

/** They run until `stopping` aborts. */
export async function startHostServices(
  dependencies: Dependencies,
  settings: CacheSettings,
  lfsHosts: readonly string[],
): Promise<HostServices> {
  const { meta, repositories, workers, limits, stopping } = dependencies;
  const client = new HostClient(stopping);
  const [git, hosts] = [new HostGit(client), new HostLfs(client, lfsHosts)];
  const store = new LfsStore(dependencies, workers, limits);
  const downloads = new LfsDownloads(store, stopping);
  const cache = new ReadThroughCache(settings, { ...dependencies, git, lfs: store, pins: repositories.pins });
  await cache.start();
  const forwarding = new Forwarding({ ...dependencies, git, cache });
  const mirrored = new MirroredLfs({ ...dependencies, upstreams: new MirrorLfs(hosts), store, downloads });
  const sources = {
    hosts,
    mirrored,
    replicas: dependencies.replicaLfs,
    cached: new CachedLfs({ cache, hosts, store, downloads, limits }),
  };
  const lfs = {
    objects: new LfsObjects(store, sources, forwarding, limits),
    locking: new LfsLocking(meta, forwarding, hosts),
  };
  return { git, cache, cached: new CachedCalls(cache, git), forwarding, mirroredLfs: mirrored, lfs };
}
