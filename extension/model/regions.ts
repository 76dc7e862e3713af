// What the Replica Health view and the drawing of regions both read from a placement.
import type { Placement, RegionCopy } from '../../agent/client/index.ts';

export type CopyState = 'home' | 'current' | 'behind' | 'stale' | 'copying' | 'none' | 'unreachable';

export function copyState({ role, problem, lag }: RegionCopy): CopyState {
  if (problem || role === 'unknown') return 'unreachable';
  if (role === 'home' || role === 'copying') return role;
  if (role !== 'replica') return 'none';
  if (lag === undefined) return 'stale';
  return lag === 0 ? 'current' : 'behind';
}

/** One round trip between a region and the home, if they are two regions that reach each other. */
export function latencyToHome({ home, links }: Placement, region: string): number | undefined {
  return links.find(({ from, to }) => (from === region && to === home) || (from === home && to === region))
    ?.latencyMs;
}
