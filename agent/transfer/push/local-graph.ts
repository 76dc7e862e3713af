import { DhtError } from '../../../shared/errors.ts';
import { IdTable } from '../../../shared/git/id-table.ts';
import { fromHex, type HashAlgorithm, type ObjectId } from '../../../shared/git/object-id.ts';
import { generationOf, type ObjectGraph, type Position } from '../../../shared/graph/object-graph.ts';
import type { LocalHistory } from '../negotiation/local-history.ts';
import type { Survey } from '../negotiation/frontier.ts';

interface GraphCommit {
  tree: Position;
  parents: Position[];
  time: number;
  /** 0 until it is computed. */
  generation: number;
}

/** The commits that a push sends, with their frontier as roots, and any tree that is asked for. */
export class LocalGraph implements ObjectGraph {
  readonly hash: HashAlgorithm;
  private readonly ids: IdTable;
  private readonly commits = new Map<Position, GraphCommit>();
  private readonly trees = new Map<Position, Buffer>();

  constructor(
    private readonly history: LocalHistory,
    { lacking, frontier }: Survey,
  ) {
    this.hash = history.hash;
    this.ids = new IdTable(this.hash.length);
    const members = new Set([...lacking, ...frontier]);
    for (const id of members) {
      const { tree, parents, time } = history.get(id)!;
      const linked = lacking.has(id) ? parents.filter((parent) => members.has(parent)) : [];
      this.commits.set(this.position(id), {
        tree: this.position(tree),
        parents: linked.map((parent) => this.position(parent)),
        time,
        generation: 0,
      });
    }
    this.numberGenerations();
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
    const object = await this.history.objects.read(this.id(tree));
    if (object?.type !== 'tree')
      throw new DhtError(
        'incomplete-history',
        `this repository lacks the tree ${this.id(tree)}; run "git fsck"`,
      );
    this.trees.set(tree, object.data);
    return object.data;
  }

  private numberGenerations(): void {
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
