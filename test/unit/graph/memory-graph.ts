import { Bitset } from '../../../shared/bitset.ts';
import { parseCommit } from '../../../shared/git/commit.ts';
import { hashAlgorithm, type HashAlgorithm } from '../../../shared/git/object.ts';
import {
  generationOf,
  type ObjectGraph,
  type ReachabilityBitmaps,
} from '../../../shared/graph/object-graph.ts';
import { readObjects, type StoredObject } from '../../support/git-objects.ts';
import type { Sandbox } from '../../support/sandbox.ts';

/** A whole repository in memory. Its bitmaps, and every answer it is checked against, come from git. */
export class MemoryGraph implements ObjectGraph {
  bitmaps: ReachabilityBitmaps | undefined;
  treesRead = 0;
  private readonly positions: Map<string, number>;
  private readonly generations = new Map<number, number>();

  private constructor(
    private readonly box: Sandbox,
    private readonly repo: string,
    readonly hash: HashAlgorithm,
    private readonly objects: StoredObject[],
  ) {
    this.positions = new Map(objects.map(({ id }, position) => [id, position]));
  }

  static async load(box: Sandbox, repo: string) {
    const hash = hashAlgorithm(await box.git(repo, 'rev-parse', '--show-object-format'));
    return new MemoryGraph(box, repo, hash, await readObjects(box, repo));
  }

  position = (id: string) => this.positions.get(id) ?? fail(`${id} is not in the repository`);
  id = (position: number) => this.objects[position].id;
  ids = (positions: Iterable<number>) => [...positions].map(this.id).sort();
  commit = (position: number) => parseCommit(this.objects[position].data, this.hash);

  parents(commit: number) {
    return this.commit(commit).parents.map(this.position);
  }

  generation(commit: number): number {
    if (!this.generations.has(commit)) {
      const ofParents = this.parents(commit).map((parent) => this.generation(parent));
      this.generations.set(commit, generationOf(this.commit(commit).time, ofParents));
    }
    return this.generations.get(commit)!;
  }

  rootTree(commit: number) {
    return this.position(this.commit(commit).tree);
  }

  locate(tree: Buffer, at: number) {
    return this.position(tree.toString('hex', at, at + this.hash.length));
  }

  async readTree(tree: number) {
    this.treesRead++;
    const { type, data } = this.objects[tree];
    return type === 'tree' ? data : fail(`a ${type} was read as a tree`);
  }

  /** What `git rev-list` lists. Without negative revisions it is exact, whatever the clocks said. */
  async revList(...args: string[]) {
    const listed = await this.box.git(this.repo, 'rev-list', '--no-object-names', '--stdin', ...args);
    return new Set(listed.split('\n').filter(Boolean).map(this.position));
  }

  async useBitmaps(commits: string[]) {
    const reachable = new Map<number, Bitset>();
    for (const id of commits) {
      const bits = new Bitset();
      for (const object of await this.revList('--objects', id)) bits.add(object);
      reachable.set(this.position(id), bits);
    }
    this.bitmaps = {
      objects: this.objects.length,
      has: (commit) => reachable.has(commit),
      addReachable: (commit, target) => target.addAll(reachable.get(commit)!),
    };
  }
}

function fail(message: string): never {
  throw new Error(message);
}

export const without = (all: Iterable<number>, some: { has(item: number): boolean }) =>
  [...all].filter((item) => !some.has(item));
