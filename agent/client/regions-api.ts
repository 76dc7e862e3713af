// The part of the API that is about a federation of regions: where a repository's copies are, and how to change that.
import type { Scope } from './cluster-api.ts';

/** One region's copy of a repository. */
export interface RegionCopy {
  region: string;
  /** `copying` lasts until a replica's first copy is whole. `unknown`: the region does not answer, and is not the home. */
  role: 'home' | 'replica' | 'copying' | 'none' | 'unknown';
  /** Why the region does not answer. It then has no figures. */
  problem?: string;
  /** True if the region always keeps a copy. */
  pinned: boolean;
  /** True for the region that records each repository's home, and issues tokens. */
  root: boolean;
  /** True for the region whose node has made this report. */
  answering: boolean;
  /** The version of the repository that it holds whole. */
  version?: number;
  /** How many versions a replica is behind its home. Absent if the home does not answer. */
  lag?: number;
  /** When a replica last matched its home. */
  confirmedAt?: number;
  /** The size of its stored packs. During a first copy, of those that have arrived. Absent if it has no copy. */
  bytes?: number;
  /** One round trip from the answering region, for which it is 0. */
  latencyMs?: number;
  /** One round trip from this machine to the region's nearest node. Absent if the agent has reached none of them. */
  agentLatencyMs?: number;
}

/** Two regions that reach each other. Each pair is listed once, and `from` sorts before `to`. */
export interface RegionLink {
  from: string;
  to: string;
  /** One round trip. */
  latencyMs: number;
}

/** Where a repository is. */
export interface Placement {
  /** Absent if no region that answers knows the repository. */
  home?: string;
  /** Every known region, sorted by name. */
  regions: RegionCopy[];
  links: RegionLink[];
}

/** The way that this agent's reads and pushes take: to its node, and from that node's region to the home. */
export interface AgentPath {
  /** The name of the node in use. */
  node: string;
  region: string;
  /** One round trip from this machine to that node. */
  latencyMs?: number;
  /** True if the agent found the node on the local network. */
  lan?: boolean;
  /** It equals `region` if the agent uses the home itself. Absent if the home is not known. */
  home?: string;
  /** One round trip from `region` to another region that is the home. Absent if the home is out of reach. */
  homeLatencyMs?: number;
}

export interface MoveResult {
  url: string;
  /** They are the same if the region was the home already. */
  oldHome: string;
  home: string;
  /** The version from which the new home goes on. */
  version?: number;
  /** True if a replica was promoted without the old home. */
  forced: boolean;
  /** Sentences for the user, such as what was only at the lost home. */
  notes: string[];
}

/** These fail with the reason `not-federated` on a node that is in no federation. */
export interface RegionMethods {
  /**
   * Tells where a repository is. With `regions`, it first makes those the regions that always keep a copy, and waits
   * until they have one. An empty list unpins the repository.
   */
  placeRepository(params: Scope & { regions?: string[] }): Placement & { url: string };
  /** Makes `region` the repository's home. With `force`, its replica is promoted as it is, because the home is lost. */
  moveRepository(params: Scope & { region: string; force?: boolean }): MoveResult;
}
