import type { Bitset } from '../../../shared/bitset.ts';
import type { ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { IdTable } from '../../../shared/git/id-table.ts';
import { fromHex, type HashAlgorithm, type ObjectId } from '../../../shared/git/object.ts';
import { TreeCursor } from '../../../shared/git/tree.ts';
import type { CommitRange } from '../../../shared/graph/commit-range.ts';
import { generationOf, type ObjectGraph, type Position } from '../../../shared/graph/object-graph.ts';
import type { FrontierWalk } from '../negotiation/frontier.ts';
import type { LocalHistory } from '../negotiation/local-history.ts';

/** `git pack-objects` reads lines into a buffer of fixed size. It uses a path only as a hint for deltas. */
const MAX_PATH_BYTES = 900;

interface GraphCommit {
  tree: Position;
  parents: Position[];
  time: number;
  /** 0 until it is computed. */
  generation: number;
}

/** The planner's view of one push: the commits to send, with the frontier as roots. Trees are read on demand. */
export class LocalGraph implements ObjectGraph {
  readonly hash: HashAlgorithm;
  private readonly ids: IdTable;
  private readonly commits = new Map<Position, GraphCommit>();
  private readonly trees = new Map<Position, Buffer>();

  constructor(
    private readonly history: LocalHistory,
    { localOnly, frontier }: FrontierWalk,
  ) {
    this.hash = history.hash;
    this.ids = new IdTable(this.hash.length);
    const members = new Set([...localOnly, ...frontier]);
    for (const id of members) {
      const { tree, parents, time } = history.get(id)!;
      const linked = localOnly.has(id) ? parents.filter((parent) => members.has(parent)) : [];
      this.commits.set(this.position(id), {
        tree: this.position(tree),
        parents: linked.map((parent) => this.position(parent)),
        time,
        generation: 0,
      });
    }
    this.computeGenerations();
  }

  position(id: ObjectId): Position {
    return this.ids.intern(fromHex(id));
  }

  id(position: Position): ObjectId {
    return this.ids.id(position);
  }

  parents(commit: Position): readonly Position[] {
    return this.commits.get(commit)!.parents;
  }

  generation(commit: Position): number {
    return this.commits.get(commit)!.generation;
  }

  rootTree(commit: Position): Position {
    return this.commits.get(commit)!.tree;
  }

  locate(tree: Buffer, at: number): Position {
    return this.ids.intern(tree, at);
  }

  async readTree(tree: Position): Promise<Buffer> {
    const known = this.trees.get(tree);
    if (known) return known;
    const id = this.id(tree);
    const object = await this.history.objects.read(id);
    if (object?.type !== 'tree') {
      const message = `this repository lacks the tree ${id}; run "git fsck"`;
      throw new DhtError('incomplete-history', message, { id });
    }
    this.trees.set(tree, object.data);
    return object.data;
  }

  private computeGenerations(): void {
    const pending = [...this.commits.values()];
    while (pending.length > 0) {
      const commit = pending.at(-1)!;
      const parents = commit.parents.map((parent) => this.commits.get(parent)!);
      const waiting = parents.filter(({ generation }) => generation === 0);
      if (waiting.length > 0) {
        pending.push(...waiting);
        continue;
      }
      const below = parents.map(({ generation }) => generation);
      commit.generation = generationOf(commit.time, below);
      pending.pop();
    }
  }
}

/**
 * The lines that make `git pack-objects` write `objects` as a thin pack: the frontier as edges, then each
 * object with its path, by which git finds a base in the edges' trees.
 */
export async function packObjectsInput(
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
      const entry = new TreeCursor(await graph.readTree(tree), graph.hash.length);
      while (entry.next()) {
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
