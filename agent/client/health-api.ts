// The part of the API that measures a cluster's nodes and stores.
import type { Failure } from '../../shared/errors.ts';
import type { ScrubReport } from './administration-api.ts';
import type { Scope } from './cluster-api.ts';
import type { CacheUse } from './packs-api.ts';
import type { AgentPath, Placement } from './regions-api.ts';

/** One measurement. It has no value if there was no answer. */
export interface Sample {
  at: number;
  value?: number;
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
  /** True if the agent's connection leads to this node. */
  inUse: boolean;
  region?: string;
  softwareVersion?: string;
  startedAt?: number;
  /** One round trip from this machine, less the time that the node spent reading its stores. */
  latencyMs?: number;
  /** Versions of the repository that the node had not read yet. Absent if it had read none. */
  lag?: number;
  /** True if its region cannot reach the repository's home, so that `lag` may be too low. */
  stale?: boolean;
  /** The latest measurements since the agent started, oldest first. */
  latencySamples?: Sample[];
  lagSamples?: Sample[];
  cache?: CacheUse & { hits: number; misses: number };
}

export interface StoreReport {
  engine: string;
  /** The number of copies in service, or 0 if the engine does not report it. */
  copies: number;
  /** What is wrong with its replicas, although the store may still work. */
  warning?: string;
  /** How long one read by the node took. */
  latencyMs: number;
  problem?: string;
  /** The members of etcd. `role` is `leader`, `follower`, `leaderless`, `down` or `unknown`, and `lag` counts Raft entries. */
  members?: { name: string; role: string; lag: number }[];
  /** Ceph's OSDs, if the node was given its metrics. */
  disks?: { up: number; total: number; degradedObjects: number };
}

export interface MirrorReport {
  /** The upstream's URL, without credentials. */
  upstream: string;
  /** When it was last known to be in sync with the upstream. */
  syncedAt?: number;
  /** Why the last attempt failed. */
  problem?: string;
  /** True if `problem` is about some refs only, and the others were in sync at `syncedAt`. */
  partial?: boolean;
}

export interface PlainHealth {
  transport: string;
  /** How long git took to connect, authenticate and list the refs. Absent if it failed. */
  latencyMs?: number;
  /** The latencies of the latest polls since the agent started, oldest first. */
  latencySamples?: Sample[];
  /** The current interval between polls. Absent while the remote is not polled. */
  intervalMs?: number;
}

/** If an error prevented the measurement, `reason` and `data` are that error's. */
export interface HealthReport extends Pick<Failure, 'reason' | 'data'> {
  url: string;
  measuredAt: number;
  /** `degraded`: the node answers, and there are problems. */
  state: 'healthy' | 'degraded' | 'down';
  /** Each problem is one or more whole sentences. */
  problems: string[];
  /** The repository's current version. */
  version?: number;
  nodes: NodeReport[];
  metadata?: StoreReport;
  chunks?: StoreReport;
  /** The repository's last scrub. */
  scrub?: ScrubReport;
  mirror?: MirrorReport;
  /** Only in a federation: each region's copy. `nodes` and the stores are then those of the region in use. */
  placement?: Placement;
  /** Present with `placement`. */
  path?: AgentPath;
  /** Replaces the nodes and stores for a remote that is not a cluster. */
  plain?: PlainHealth;
}

export interface HealthMethods {
  /** Measures now. A node that is down is no error. */
  health(params: Scope): { repositories: HealthReport[] };
  /** Works like `watchPacks`, for `health` events. */
  watchHealth(params: Scope): null;
}
