import type { CachedNode } from './node-cache.ts';

/** A node that has failed is passed over for at least this long. */
export const HOLD_MS = 10_000;

export interface Outage {
  reason: string;
  since: number;
  /** The node itself said that it cannot serve, so reaching it again proves nothing. */
  declared: boolean;
}

/** A way into a cluster: the host of a remote's URL, or a node. */
export interface Route {
  origin: string;
  down?: Outage;
  /** When it was last asked for the cluster's nodes. */
  askedAt: number;
}

export interface NodeRoute extends Route, CachedNode {
  measuredAt: number;
  /** When the cluster stopped listing it. */
  leftAt?: number;
}

export function isNode(route: Route): route is NodeRoute {
  return 'locator' in route;
}

export function isHeld({ down }: Route): boolean {
  return down !== undefined && Date.now() - down.since < HOLD_MS;
}
