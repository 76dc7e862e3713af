import { Bitset } from '../bitset.ts';
import type { ByteString } from '../bytes.ts';
import { diffTrees } from '../git/tree-diff.ts';
import { TreeCursor } from '../git/tree.ts';
import type { Position } from './object-graph.ts';
import type { Difference, DifferenceQuery, Strategy } from './strategy.ts';

/** Tracking paths makes reading a tree slower by this factor. */
const PATH_OVERHEAD = 1.25;
/** This strategy may resend a directory that was copied, so it is chosen only if it is cheaper by this much. */
const MARGIN = 16;

/** Roughly the memory of one remembered `Link`. */
const LINK_BYTES = 120;
const FILTER_BYTES = 4096;
const EMPTY_TREE = Buffer.alloc(0);

/** The versions of one path: those in new commits, oldest first, and those in the frontier. */
interface Versions {
  wanted: Position[];
  common: Set<Position>;
}

/** An entry of a tree. */
interface Link {
  name: ByteString;
  isTree: boolean;
  object: Position;
  /** The start of the object's id. */
  idWord: number;
}

type Changes = Record<'removed' | 'added', Link[]>;

/**
 * Goes down the new and the frontier's trees together, and enters only directories with a new version. It compares each
 * version with the one before, and looks up only the entries that differ, so a wide directory costs little.
 */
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

  /** One common version of each directory that was entered. Most of their entries were never looked up. */
  private readonly commonTrees: { tree: Position; idWords: Int32Array }[] = [];
  /** The `idWord` of each object that was selected, and whether a new directory was among the last. */
  private readonly selectedIds = new Set<number>();
  private hasNewDirectory = false;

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
    for (const commit of range.commits.toReversed()) {
      const tree = graph.rootTree(commit);
      objects.add(commit);
      if (objects.add(tree)) root.wanted.push(tree);
    }
    // Breadth first, so that a directory which moved down is known to be common before it is entered.
    for (let level = [root]; level.length > 0;) {
      const next: Versions[][] = [];
      for (const directory of level) next.push(await this.visit(directory));
      level = next.flat();
      if (this.hasNewDirectory || level.length === 0) await this.findCopies();
    }
    objects.deleteAll(common);
    return this.found;
  }

  /** Returns the subdirectories that have a new version. */
  private async visit(directory: Versions): Promise<Versions[]> {
    const { objects, common } = this.found;
    const wanted = directory.wanted.filter((tree) => !common.has(tree));
    if (wanted.length === 0) return [];
    this.record(directory);
    const [directories, files] = [new Map<ByteString, Versions>(), new Map<ByteString, Versions>()];
    function versionsOf({ name, isTree }: Link): Versions {
      const siblings = isTree ? directories : files;
      const versions = siblings.get(name) ?? { wanted: [], common: new Set() };
      siblings.set(name, versions);
      return versions;
    }
    function addCommon(link: Link): void {
      common.add(link.object);
      versionsOf(link).common.add(link.object);
    }

    const trees = new Map<Position, Buffer>();
    const [newestCommon, ...olderCommon]: Position[] = [...directory.common];
    if (directory.common.size > 0)
      this.commonTrees.push({ tree: newestCommon, idWords: await this.idWordsOf(newestCommon, trees) });
    // An entry that goes without having come in a new version was in the common one.
    const addedHere = new Set<Position>();
    for (const [at, tree] of wanted.entries()) {
      const { removed, added } = await this.changes(at > 0 ? wanted[at - 1] : newestCommon, tree, trees);
      for (const link of removed) if (!addedHere.has(link.object)) addCommon(link);
      for (const link of added) {
        addedHere.add(link.object);
        if (common.has(link.object) || !objects.add(link.object)) continue;
        if (this.commonTrees.length > 0) this.selectedIds.add(link.idWord);
        versionsOf(link).wanted.push(link.object);
      }
    }
    for (const [at, tree] of olderCommon.entries())
      (await this.changes(at > 0 ? olderCommon[at - 1] : newestCommon, tree, trees)).added.forEach(addCommon);

    for (const file of files.values()) this.record(file);
    const changed = [...directories.values()].filter((versions) => versions.wanted.length > 0);
    this.hasNewDirectory ||= changed.some((versions) => versions.common.size === 0);
    return changed;
  }

  /** Fetches from different commits compare mostly the same trees, so the result is remembered. */
  private async changes(
    older: Position | undefined,
    newer: Position,
    trees: Map<Position, Buffer>,
  ): Promise<Changes> {
    const { graph, slice } = this.query;
    const known = older === undefined ? undefined : graph.memo?.recall<Changes>('changes', [older, newer]);
    if (known) return known;
    const changes: Changes = { removed: [], added: [] };
    const addTo =
      (links: Link[]) =>
      (entry: TreeCursor): void => {
        const { data, idStart, isTree } = entry;
        if (!isTree && !entry.isBlob) return;
        links.push({
          name: entry.name,
          isTree,
          object: graph.locate(data, idStart),
          idWord: idWordAt(data, idStart),
        });
      };
    const olderData = older === undefined ? EMPTY_TREE : await this.read(older, trees);
    const visitors = { removed: addTo(changes.removed), added: addTo(changes.added) };
    diffTrees(olderData, await this.read(newer, trees), graph.hash.length, visitors);
    if (older !== undefined) {
      graph.memo?.keep(
        'changes',
        [older, newer],
        changes,
        (changes.removed.length + changes.added.length) * LINK_BYTES,
      );
      // Only the first and the last version are compared again.
      if (trees.size > 2) trees.delete(older);
    }
    if (slice.due) await slice.yield();
    return changes;
  }

  /** Marks as common each selected object that is also an unchanged entry of a directory that was entered. */
  private async findCopies(): Promise<void> {
    const { graph, slice } = this.query;
    // Nearly all words fail this test, which is far quicker than asking the set.
    const mayBeSelected = new Uint8Array(FILTER_BYTES);
    for (const word of this.selectedIds) mayBeSelected[word & (FILTER_BYTES - 1)] = 1;
    for (const { tree, idWords } of this.commonTrees) {
      let isFound = false;
      for (let at = 0; at < idWords.length && !isFound; at++)
        isFound = mayBeSelected[idWords[at] & (FILTER_BYTES - 1)] === 1 && this.selectedIds.has(idWords[at]);
      if (!isFound) continue;
      const data = await this.read(tree, new Map());
      for (const entry = new TreeCursor(data, graph.hash.length); entry.next();) {
        if (!this.selectedIds.has(idWordAt(data, entry.idStart)) || !(entry.isTree || entry.isBlob)) continue;
        this.found.common.add(graph.locate(data, entry.idStart));
      }
      if (slice.due) await slice.yield();
    }
    this.hasNewDirectory = false;
  }

  private async idWordsOf(tree: Position, trees: Map<Position, Buffer>): Promise<Int32Array> {
    const { graph } = this.query;
    const known = graph.memo?.recall<Int32Array>('ids', [tree]);
    if (known) return known;
    const words = [];
    const data = await this.read(tree, trees);
    for (const entry = new TreeCursor(data, graph.hash.length); entry.next();)
      words.push(idWordAt(entry.data, entry.idStart));
    const idWords = new Int32Array(words);
    graph.memo?.keep('ids', [tree], idWords, idWords.byteLength);
    return idWords;
  }

  private record({ wanted, common: [predecessor] }: Versions): void {
    if (predecessor !== undefined)
      for (const object of wanted) this.found.predecessors.set(object, predecessor);
  }

  private async read(tree: Position, trees: Map<Position, Buffer>): Promise<Buffer> {
    if (!trees.has(tree)) this.found.treesVisited++;
    const data = trees.get(tree) ?? (await this.query.graph.readTree(tree));
    trees.set(tree, data);
    return data;
  }
}

/** It has 30 bits, so that the runtime stores it as a small integer. */
function idWordAt(tree: Buffer, at: number): number {
  return tree.readInt32LE(at) >> 2;
}
