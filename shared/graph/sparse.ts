import { Bitset } from '../bitset.ts';
import type { ByteString } from '../bytes.ts';
import { LinkScanner } from '../git/link-scanner.ts';
import { TreeCursor } from '../git/tree.ts';
import type { Position } from './object-graph.ts';
import type { Difference, DifferenceQuery, Strategy } from './strategy.ts';

/** Tracking paths makes reading a tree slower by this factor. */
const PATH_OVERHEAD = 1.25;
/** This strategy may resend a directory that was copied, so it is chosen only if it is cheaper by this much. */
const MARGIN = 16;

/** The versions of one path: those in new commits, and those in the frontier. */
interface Versions {
  wanted: Position[];
  common: Set<Position>;
}

/** Goes down the new and the frontier's trees together, and enters only directories with a new version. */
export const sparse: Strategy = {
  name: 'sparse',

  estimate({ range }, { trees, depth }) {
    const changed = range.commits.length * depth;
    if (range.frontier.length === 0) return MARGIN + (trees + changed) * PATH_OVERHEAD;
    // Each changed directory is read once more for each of its versions in the frontier.
    const compared = Math.min(trees, changed) * Math.sqrt(range.frontier.length);
    return MARGIN + (changed + compared) * PATH_OVERHEAD;
  },

  run: (query) => new SparseWalk(query).run(),
};

class SparseWalk {
  private readonly found: Difference = {
    objects: new Bitset(),
    common: new Bitset(),
    predecessors: new Map(),
    commitsVisited: 0,
    treesVisited: 0,
  };

  constructor(private readonly query: DifferenceQuery) {}

  async run(): Promise<Difference> {
    const { graph, range } = this.query;
    const { objects, common } = this.found;
    const root: Versions = { wanted: [], common: new Set() };
    for (const commit of range.frontier) {
      common.add(commit);
      common.add(graph.rootTree(commit));
      root.common.add(graph.rootTree(commit));
    }
    for (const commit of range.commits) {
      objects.add(commit);
      if (objects.add(graph.rootTree(commit))) root.wanted.push(graph.rootTree(commit));
    }
    // Breadth first, so that a directory which moved down is known to be common before it is entered.
    for (let level = [root]; level.length > 0;) {
      const next: Versions[][] = [];
      for (const directory of level) next.push(await this.visit(directory));
      level = next.flat();
    }
    objects.deleteAll(common);
    return this.found;
  }

  /** Returns the subdirectories that have a new version. */
  private async visit(directory: Versions): Promise<Versions[]> {
    const { graph } = this.query;
    const { objects, common } = this.found;
    const wanted = directory.wanted.filter((tree) => !common.has(tree));
    if (wanted.length === 0) return [];
    this.record(directory);

    // A link that is skipped here was in an earlier version, so it is already common or selected.
    const scanner = new LinkScanner(graph.hash.length);
    const commonDirectories = new Map<ByteString, Set<Position>>();
    let newestCommon: Buffer | undefined;
    for (const tree of directory.common) {
      const data = await this.read(tree);
      newestCommon ??= data;
      scanner.visitNew(data, (idStart, isTree, nameStart) => {
        const child = graph.locate(data, idStart);
        common.add(child);
        if (!isTree) return;
        const name = data.toString('latin1', nameStart, idStart - 1);
        commonDirectories.set(name, (commonDirectories.get(name) ?? new Set<Position>()).add(child));
      });
    }

    const directories = new Map<ByteString, Versions>();
    const files = new Map<ByteString, Versions>();
    for (const tree of wanted) {
      const data = await this.read(tree);
      scanner.visitNew(data, (idStart, isTree, nameStart) => {
        const child = graph.locate(data, idStart);
        if (common.has(child) || !objects.add(child)) return;
        const name = data.toString('latin1', nameStart, idStart - 1);
        const siblings = isTree ? directories : files;
        const versions = siblings.get(name) ?? {
          wanted: [],
          common: (isTree && commonDirectories.get(name)) || new Set<Position>(),
        };
        versions.wanted.push(child);
        siblings.set(name, versions);
      });
    }

    if (newestCommon && files.size > 0) {
      for (const entry = new TreeCursor(newestCommon, graph.hash.length); entry.next();) {
        if (entry.isBlob) files.get(entry.name)?.common.add(graph.locate(entry.data, entry.idStart));
      }
    }
    for (const file of files.values()) this.record(file);
    return [...directories.values()];
  }

  private record({ wanted, common: [predecessor] }: Versions): void {
    if (predecessor !== undefined)
      for (const object of wanted) this.found.predecessors.set(object, predecessor);
  }

  private async read(tree: Position): Promise<Buffer> {
    const { graph, slice } = this.query;
    if (slice.due) await slice.yield();
    this.found.treesVisited++;
    return graph.readTree(tree);
  }
}
