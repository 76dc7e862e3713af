import type { Bitset } from '../../../shared/bitset.ts';
import type { ByteString } from '../../../shared/bytes.ts';
import { TreeCursor } from '../../../shared/git/tree.ts';
import type { CommitRange } from '../../../shared/graph/commit-range.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import type { LocalGraph } from './local-graph.ts';

/** `git pack-objects` reads lines into a buffer of fixed size. A path is only its hint for deltas. */
const MAX_PATH_BYTES = 900;

/**
 * The lines that make `git pack-objects` write `objects` as a thin pack: the frontier as edges, then each
 * object with its path, by which git finds a base in the edges' trees.
 */
export async function objectList(
  graph: LocalGraph,
  range: CommitRange,
  objects: Bitset,
): Promise<ByteString[]> {
  const lines = range.frontier.map((commit) => `-${graph.id(commit)}`);
  for (const commit of range.commits) lines.push(graph.id(commit));
  const unlisted = new Set(objects);
  const list = (object: Position, path: ByteString): boolean => {
    if (!unlisted.delete(object)) return false;
    lines.push(`${graph.id(object)} ${path.split('\n', 1)[0].slice(-MAX_PATH_BYTES)}`);
    return true;
  };
  for (const commit of range.commits) {
    const root = graph.rootTree(commit);
    const directories = list(root, '') ? [{ tree: root, prefix: '' }] : [];
    for (const { tree, prefix } of directories) {
      for (const entry = new TreeCursor(await graph.readTree(tree), graph.hash.length); entry.next();) {
        if (!entry.isTree && !entry.isBlob) continue;
        const child = graph.locate(entry.data, entry.idStart);
        if (!unlisted.has(child)) continue;
        const path = prefix + entry.name;
        if (list(child, path) && entry.isTree) directories.push({ tree: child, prefix: `${path}/` });
      }
    }
  }
  return lines;
}
