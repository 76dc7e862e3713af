// A route is an address at which the agent can reach a cluster: one of its nodes, or the seed. The seed is the
// host in the remote's URL, which may be a load balancer.
import type { ProvenKey } from '../../shared/identity/proof.ts';
import { rankNodes, warmNodes } from '../../shared/identity/rendezvous.ts';
import type { Sample } from '../client/health-api.ts';

/** A node that has failed is avoided for at least this long. */
export const COOLDOWN_MS = 10_000;
/** A node counts as near if its latency is within this factor and this margin of the lowest. */
const NEAR_FACTOR = 1.5;
const NEAR_MARGIN_MS = 10;
/** Each preferred node costs an open socket. */
const MAX_PREFERRED = 3;
const RECENT_SAMPLES = 6;

export interface Route {
  origin: string;
  /** Set while it is marked down. If the node reported the failure itself, reaching it again proves nothing. */
  down?: { message: string; since: number; selfReported: boolean };
  /** When it was last asked for the cluster's node list. */
  askedAt: number;
  /** The round trips of the latest pings and latency probes. */
  roundTrips?: Sample[];
}

/** A node as the cluster lists it, with the latency that the agent has measured. */
export interface ListedNode {
  locator: string;
  name: string;
  region: string;
  /** A multiaddr. */
  address: string;
  latencyMs?: number;
  /** In a federation: since when the lists have lacked its whole region, as they do while that is cut off. */
  regionMissingSince?: number;
}

export interface NodeRoute extends Route, ListedNode {
  measuredAt: number;
  /** How often this agent has measured its latency. */
  measurements?: number;
  /** When the cluster stopped listing the node. */
  delistedAt?: number;
  /** The agent found it on the local network, before any list had named it. */
  lan?: boolean;
  /** From its last proof of identity. */
  proven?: ProvenKey;
}

export function isNode(route: Route): route is NodeRoute {
  return 'locator' in route;
}

export function inCooldown({ down }: Route): boolean {
  return down !== undefined && Date.now() - down.since < COOLDOWN_MS;
}

/** The longest round trip that counts as no worse than `lowestMs`. */
export function nearLimit(lowestMs: number): number {
  return lowestMs * NEAR_FACTOR + NEAR_MARGIN_MS;
}

/** The round trip to the nearest of `nodes`, or Infinity if none has been measured. */
export function lowestLatency(nodes: readonly Pick<ListedNode, 'latencyMs'>[]): number {
  return Math.min(...nodes.map(({ latencyMs }) => latencyMs ?? Infinity));
}

/** The quickest of the latest pings and latency probes, or Infinity if there was none. */
export function quickestRoundTrip({ roundTrips = [] }: Route): number {
  return Math.min(...roundTrips.slice(-RECENT_SAMPLES).map(({ value }) => value ?? Infinity));
}

/**
 * Sorts the `usable` nodes into `order`: near before far, then warm before cold. Which nodes keep the repository
 * warm follows from `members`, the whole cluster. `preferred` holds the first few, which are equally good.
 */
export function rankRoutes(
  usable: readonly NodeRoute[],
  members: readonly ListedNode[],
  repositoryName: string,
): Record<'order' | 'preferred', NodeRoute[]> {
  const latency = ({ latencyMs }: NodeRoute): number => latencyMs ?? Infinity;
  const limit = nearLimit(lowestLatency(usable));
  const warm = new Set(warmNodes(members, repositoryName).map(({ locator }) => locator));
  const ranked = rankNodes(usable, repositoryName);
  const near = ranked.filter((node) => latency(node) <= limit);
  const far = ranked.filter((node) => latency(node) > limit).sort((a, b) => latency(a) - latency(b) || 0);
  const best = near.filter(({ locator }) => warm.has(locator));
  return {
    order: [...new Set([...best, ...near, ...far])],
    preferred: (best.length > 0 ? best : near).slice(0, MAX_PREFERRED),
  };
}
