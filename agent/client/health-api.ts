// The part of the API that measures a cluster's nodes and stores.
import type { Failure } from '../../shared/errors.ts';
import { ago } from '../../shared/format.ts';
import type { Scope } from './cluster-api.ts';
import type { ScrubReport } from './housekeeping-api.ts';
import type { CacheUse } from './packs-api.ts';
import type { PlainHealth } from './plain-api.ts';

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

/** If an error prevented the measurement, `reason` and `data` are that error's. */
export interface HealthReport extends Pick<Failure, 'reason' | 'data'> {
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

export interface HealthMethods {
  /** Measures now. A node that is down is no error. */
  health(params: Scope): { repositories: HealthReport[] };
  /** As `watchPacks`, for `health` events. */
  watchHealth(params: Scope): null;
}

export function mirrorAge({ syncedAt }: MirrorReport): string {
  return syncedAt ? `last in sync ${ago(syncedAt)}` : 'never in sync';
}
