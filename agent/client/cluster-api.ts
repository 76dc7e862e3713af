// The part of the agent's API that is about cached packs and the cluster's health.
import type { ScrubReport } from './housekeeping-api.ts';
import type { LocalPack, PlainHealth } from './plain-api.ts';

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

export interface PackInfo {
  /** Names this file of this repository on this machine. */
  id: string;
  /** Without credentials. */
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

export interface CacheUse {
  bytes: number;
  limit: number;
}

export interface RepositoryPacks {
  url: string;
  /** Why the cluster's packs are not listed. */
  problem?: string;
  /** All that the cluster stores for the repository, cached or not. */
  stored?: { packs: number; bytes: number };
  /** The cluster's, then those that only this machine has. */
  packs: PackInfo[];
  /** For a plain remote, which has no cached packs: the repository's own, newest first. */
  local?: LocalPack[];
}

export interface NodeReport {
  /** The host and port, if the node did not answer. */
  name: string;
  /** `refusing`: it answers, but with an error. `draining`: it is about to stop. */
  state: 'up' | 'down' | 'refusing' | 'draining';
  /** The multihash of its public key. */
  locator?: string;
  /** The URL that it advertises. */
  address?: string;
  /** The agent's connection leads to this node. */
  inUse: boolean;
  region?: string;
  softwareVersion?: string;
  startedAt?: number;
  /** One round trip from this machine, less the time that the node spent reading its stores. */
  latencyMs?: number;
  /** Versions of the repository that the node had not read yet. Absent if it had read none. */
  lag?: number;
  cache?: CacheUse & { hits: number; misses: number };
}

export interface StoreReport {
  engine: string;
  /** 0 if the engine does not say. */
  copies: number;
  /** What is amiss with its replicas, although it may work. */
  warning?: string;
  /** Of one read by the node. */
  latencyMs: number;
  problem?: string;
  /** Of etcd. `role` is `leader`, `follower`, `leaderless` or `down`, and `lag` counts Raft entries. */
  members?: { name: string; role: string; lag: number }[];
  /** Ceph's OSDs, if the node was given its metrics. */
  disks?: { up: number; total: number; degradedObjects: number };
}

export interface MirrorReport {
  /** Without credentials. */
  upstream: string;
  /** When it was last known to be level with the upstream. */
  syncedAt?: number;
  /** Why the last attempt failed. */
  problem?: string;
}

export interface HealthReport {
  url: string;
  measuredAt: number;
  /** `degraded`: the node answers, and there are problems. */
  state: 'healthy' | 'degraded' | 'down';
  /** Whole sentences. */
  problems: string[];
  /** The repository's. */
  version?: number;
  nodes: NodeReport[];
  metadata?: StoreReport;
  chunks?: StoreReport;
  /** The repository's last. */
  scrub?: ScrubReport;
  mirror?: MirrorReport;
  /** In place of nodes and stores, for a remote that is not a cluster. */
  plain?: PlainHealth;
}

export interface ClusterMethods {
  /** `others` are the cached packs of repositories outside the scope. A node that is down is no error. */
  packs(params: Scope): { repositories: RepositoryPacks[]; others: PackInfo[]; cache: CacheUse };
  /** Brings one repository's cached pack into this machine's cache, or checks the copy that is there. */
  downloadPack(params: Scope & { pin?: boolean }): PackInfo;
  /** `id` may be shortened. A pinned pack is never evicted. */
  pinPack(params: { id: string; pinned: boolean }): PackInfo;
  /** Fails with CONFLICT if the pack is pinned or in use. Without `id`, evicts all that are neither. */
  evictPacks(params: { id?: string }): { evicted: PackInfo[] };
  /** Sets the limit if one is given, in bytes. It outlasts the agent. */
  packCache(params: { limit?: number }): CacheUse;
  /** Has the cluster build a new cached pack for one repository, and waits. */
  repack(params: Scope): RepositoryPacks;
  setHead(params: Scope & { branch: string }): { head: string };
  /** Measures now. A node that is down is no error. */
  health(params: Scope): { repositories: HealthReport[] };
  /** Starts the events, and causes `packs` events, one at once and one for each change, until it is cancelled. */
  watchPacks(params: Scope): null;
  /** The same for `health` events. */
  watchHealth(params: Scope): null;
}

/** `scope` is that of the call which caused it. */
export type ClusterEvent =
  | { type: 'packs'; scope: Scope; repository: RepositoryPacks; cache: CacheUse }
  | { type: 'health'; scope: Scope; repository: HealthReport };
