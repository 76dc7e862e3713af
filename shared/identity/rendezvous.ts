import { createHash } from 'node:crypto';

const WARM_PER_REGION = 2;

interface Located {
  locator: string;
  region: string;
}

/** Orders nodes by rendezvous hashing. Everyone computes the same order, and adding a node does not reorder the rest. */
export function rankNodes<T extends Located>(nodes: readonly T[], repositoryName: string): T[] {
  const weigh = (node: T): Buffer =>
    createHash('sha256').update(`${node.locator}\n${repositoryName}`).digest();
  return nodes
    .map((node) => ({ node, weight: weigh(node) }))
    .sort((one, other) => other.weight.compare(one.weight))
    .map(({ node }) => node);
}

/** The nodes that load each push to a repository before anyone asks for it, best first. */
export function warmNodes<T extends Located>(nodes: readonly T[], repositoryName: string): T[] {
  const counts = new Map<string, number>();
  return rankNodes(nodes, repositoryName).filter(({ region }) => {
    const count = (counts.get(region) ?? 0) + 1;
    counts.set(region, count);
    return count <= WARM_PER_REGION;
  });
}
