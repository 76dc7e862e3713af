// What the Replica Health view and the drawing of regions both read from a report.
import type { HealthReport, Placement, RegionCopy } from '../../agent/client/index.ts';

export type CopyState = 'home' | 'current' | 'behind' | 'stale' | 'copying' | 'none' | 'unreachable';

export function copyState({ role, problem, lag }: RegionCopy): CopyState {
  if (problem || role === 'unknown') return 'unreachable';
  if (role === 'home' || role === 'copying') return role;
  if (role !== 'replica') return 'none';
  if (lag === undefined) return 'stale';
  return lag === 0 ? 'current' : 'behind';
}

/** The report's problems, less each last sentence that advises a command for a terminal. */
export function problemsOf({ problems }: HealthReport): string[] {
  return problems.map((problem) => problem.replace(/(?<=\.) [^.]*"git dht [^"]*"\.$/, ''));
}

/** One round trip between a region and the home, if they are two regions that reach each other. */
export function latencyToHome({ home, regions, links }: Placement, region: string): number | undefined {
  if (region === home) return undefined;
  // The agent's path has the answering region's own measurement, which the link's may differ from.
  if (regions.some((copy) => copy.answering && copy.region === region))
    return regions.find((copy) => copy.region === home && !copy.problem)?.latencyMs;
  return links.find(({ from, to }) => (from === region && to === home) || (from === home && to === region))
    ?.latencyMs;
}
