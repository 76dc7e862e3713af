// The part of the API that is about cached packs, in the cluster and on this machine.
import type { Failure } from '../../shared/errors.ts';
import type { Scope } from './cluster-api.ts';

export interface PackInfo {
  /** Identifies the pack in this machine's cache. */
  id: string;
  /** The repository's URL, without credentials. */
  url: string;
  /** The cluster's name for its set of objects. */
  name: string;
  bytes: number;
  objects: number;
  deltas: number;
  chunks: number;
  tips: number;
  created: number;
  /** `stale`: it holds history that no branch or tag reaches. `unknown`: the cluster did not answer or was not asked. */
  cluster: 'current' | 'stale' | 'replaced' | 'unknown';
  local: 'absent' | 'partial' | 'downloading' | 'complete';
  /** How many of `bytes` are on this machine. */
  localBytes: number;
  pinned: boolean;
  lastUsed?: number;
}

/** A pack in a repository's own object folder. */
export interface LocalPack {
  /** Such as `pack-1a2b…`. */
  name: string;
  bytes: number;
  objects: number;
  created: number;
  /** True if the agent added it. */
  prefetched: boolean;
}

export interface CacheUse {
  bytes: number;
  limit: number;
}

/** `reason` and `data` belong to `problem`. */
export interface RepositoryPacks extends Pick<Failure, 'reason' | 'data'> {
  url: string;
  /** Why the cluster's packs are not listed. */
  problem?: string;
  /** All that the cluster stores for the repository, cached or not. */
  stored?: { packs: number; bytes: number };
  /** True if the token lacks the scope that a repack needs. */
  repackDenied?: boolean;
  /** The cluster's packs, then those that only this machine has. */
  packs: PackInfo[];
  /** For a plain remote, which has no cached packs: the repository's own, newest first. */
  local?: LocalPack[];
}

export interface PackMethods {
  /** `others` are the cached packs of repositories outside the scope. A node that is down is no error. */
  packs(params: Scope): { repositories: RepositoryPacks[]; others: PackInfo[]; cache: CacheUse };
  /** Brings one repository's cached pack into this machine's cache, or checks the copy that is there. */
  downloadPack(params: Scope & { pin?: boolean }): PackInfo;
  /** `id` may be shortened. A pinned pack is never evicted. */
  pinPack(params: { id: string; pinned: boolean }): PackInfo;
  /** Fails with CONFLICT if the pack is pinned or in use. Without `id`, evicts all that are neither. */
  evictPacks(params: { id?: string }): { evicted: PackInfo[] };
  /** Sets the limit if one is given, in bytes. The limit is kept across restarts. */
  packCache(params: { limit?: number }): CacheUse;
  /** Has the cluster build a new cached pack for one repository, and waits. */
  repack(params: Scope): RepositoryPacks;
  /** Subscribes to events, and sends a `packs` event at once and after each change, until the call is cancelled. */
  watchPacks(params: Scope): null;
}
