import { rankNodes, warmNodes } from '../../shared/identity/rendezvous.ts';

/** A node is as near as the nearest if its round trip is within this factor and this margin. */
const NEAR_FACTOR = 1.5;
const NEAR_MARGIN_MS = 10;
/** Each costs a socket. */
const MAX_EQUALS = 3;

interface Candidate {
  locator: string;
  region: string;
  latencyMs?: number;
}

export interface Preference<T> {
  /** The usable nodes, best first. */
  order: T[];
  /** The first few, between which there is nothing to choose. */
  equals: T[];
}

/** Near before far, then warm before cold. `listed` is the whole cluster, which decides who is warm. */
export function prefer<T extends Candidate>(
  usable: readonly T[],
  listed: readonly Candidate[],
  repositoryName: string,
): Preference<T> {
  const latency = ({ latencyMs }: T): number => latencyMs ?? Infinity;
  const limit = Math.min(...usable.map(latency)) * NEAR_FACTOR + NEAR_MARGIN_MS;
  const warm = new Set(warmNodes(listed, repositoryName).map(({ locator }) => locator));
  const ranked = rankNodes(usable, repositoryName);
  const near = ranked.filter((node) => latency(node) <= limit);
  const far = ranked.filter((node) => latency(node) > limit).sort((a, b) => latency(a) - latency(b) || 0);
  const best = near.filter(({ locator }) => warm.has(locator));
  return {
    order: [...new Set([...best, ...near, ...far])],
    equals: (best.length > 0 ? best : near).slice(0, MAX_EQUALS),
  };
}
