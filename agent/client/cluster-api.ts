// What the parts of the API that ask a cluster have in common.
import type { HealthReport } from './health-api.ts';
import type { CacheUse, RepositoryPacks } from './packs-api.ts';

/**
 * Which of the cluster's repositories are meant: the one at `url`, else those that the remotes of the
 * repository at `path` name, else those of all registered repositories.
 */
export interface Scope {
  url?: string;
  path?: string;
  /** With `path`, only this remote. */
  remote?: string;
}

/** `scope` is that of the call which caused it. */
export type ClusterEvent =
  | { type: 'packs'; scope: Scope; repository: RepositoryPacks; cache: CacheUse }
  | { type: 'health'; scope: Scope; repository: HealthReport };
