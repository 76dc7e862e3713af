// Limits how deep directories nest. A tree's depth is the number of levels of directories below it.
import { Column } from '../../../shared/column.ts';
import { TreeCursor } from '../../../shared/git/tree.ts';
import { checkLimit } from '../../limits.ts';
import type { IngestContext, ObjectLoader } from './object-loader.ts';
import { NONE, type IdNumber } from './pushed-pack.ts';

/** A pushed tree by its id's number, or a stored one as `-1 - position`. */
type Tree = number;

const UNKNOWN = -1;
const IN_PROGRESS = -2;

/**
 * Finds the depth of a pack's trees. Call `add` for each tree, and `check` once the pack is known to be connected.
 *
 * The exact depth needs every subtree of every tree, and a walk below each stored subtree, which is too slow for a
 * small push to a large repository. So an upper bound comes first. A tree is no deeper than its changed subtrees and
 * the similar tree that it was compared with, and a stored tree is no deeper than its pack's index says. Only a tree
 * whose bound is over the limit is walked.
 */
export class TreeDepths {
  private readonly trees: Column;
  /** By a tree's id number: where its links start in `links`. */
  private readonly starts: Column;
  /** For each tree: how many subtrees have changed, the similar tree or NONE, and those subtrees. */
  private readonly links: Column;
  private readonly exact = new Map<Tree, number>();

  constructor(private readonly context: IngestContext) {
    const { memory } = context.pack;
    this.trees = new Column(memory);
    this.starts = new Column(memory, NONE);
    this.links = new Column(memory);
  }

  /** All subtrees of `tree` are among `changed`, or are subtrees of `similar`. */
  add(tree: IdNumber, changed: IdNumber[], similar: IdNumber = NONE): void {
    if (changed.length === 0 && similar === NONE) return;
    this.trees.push(tree);
    this.starts.set(tree, this.links.push(changed.length));
    this.links.push(similar);
    for (const subtree of changed) this.links.push(subtree);
  }

  /** Throws if a tree is too deep. Returns a bound on the depth of all the pack's trees. */
  async check(loader: ObjectLoader): Promise<number> {
    const { pack, limits, slice } = this.context;
    const bounds = new Column(pack.memory, UNKNOWN);
    let deepest = 0;
    for (let place = 0; place < this.trees.length; place++) {
      for (const stack = [this.trees.get(place)]; stack.length > 0;) {
        const tree = stack[stack.length - 1];
        if (bounds.get(tree) === UNKNOWN) {
          bounds.set(tree, IN_PROGRESS);
          for (const link of this.linksOf(tree)) if (bounds.get(link) === UNKNOWN) stack.push(link);
          continue;
        }
        stack.pop();
        if (bounds.get(tree) !== IN_PROGRESS) continue;
        const bound = this.boundOf(tree, bounds);
        const suffices = bound !== undefined && bound <= (limits?.treeDepth ?? Infinity);
        bounds.set(tree, suffices ? bound : await this.exactDepth(tree, loader));
        deepest = Math.max(deepest, bounds.get(tree));
      }
      if (slice.due) await slice.yield();
    }
    return deepest;
  }

  /** The similar tree, if there is one, and the changed subtrees. */
  private linksOf(tree: IdNumber): IdNumber[] {
    const { links } = this;
    const start = this.starts.get(tree);
    const linked: IdNumber[] = [];
    if (start === NONE) return linked;
    for (let at = start + 1, end = start + 2 + links.get(start); at < end; at++)
      if (links.get(at) !== NONE) linked.push(links.get(at));
    return linked;
  }

  /** Returns undefined if the links form a circle, as when a directory is similar to one that contains it. */
  private boundOf(tree: IdNumber, bounds: Column): number | undefined {
    const { pack, repository } = this.context;
    if (pack.entryOf(tree) === NONE)
      return repository.packs[repository.packOf(repository.locate(pack.rawId(tree), 0))].index.treeDepth;
    const links = this.linksOf(tree);
    let bound = 0;
    for (const [at, link] of links.entries()) {
      if (bounds.get(link) < 0) return undefined;
      const isSimilar = at === 0 && this.links.get(this.starts.get(tree) + 1) !== NONE;
      bound = Math.max(bound, bounds.get(link) + (isSimilar ? 0 : 1));
    }
    return bound;
  }

  private async exactDepth(root: IdNumber, loader: ObjectLoader): Promise<number> {
    const { exact } = this;
    const { pack, limits, slice } = this.context;
    const path = [await this.open(this.treeAt(pack.rawId(root), 0), loader)];
    for (;;) {
      const top = path[path.length - 1];
      const subtree = top.subtrees.at(-1);
      if (subtree === undefined) {
        exact.set(path.pop()!.tree, top.depth);
        if (path.length === 0) return top.depth;
      } else if (exact.has(subtree)) {
        top.depth = Math.max(top.depth, exact.get(top.subtrees.pop()!)! + 1);
      } else path.push(await this.open(subtree, loader));
      checkLimit(limits, 'treeDepth', Math.max(path.length - 1, top.depth));
      if (slice.due) await slice.yield();
    }
  }

  private async open(
    tree: Tree,
    loader: ObjectLoader,
  ): Promise<{ tree: Tree; subtrees: Tree[]; depth: number }> {
    const { pack } = this.context;
    const source =
      tree < 0 ? (await loader.loadAt(-1 - tree)).data : await loader.loadEntry(pack.entryOf(tree));
    const subtrees: Tree[] = [];
    const entry = new TreeCursor(source.subarray(0, source.length), pack.hash.length);
    while (entry.next()) if (entry.isTree) subtrees.push(this.treeAt(entry.data, entry.idStart));
    loader.release(source);
    return { tree, subtrees, depth: 0 };
  }

  /** A stored tree links only to stored ones, and the pack has numbered every id that its own trees link to. */
  private treeAt(raw: Buffer, at: number): Tree {
    const { pack, repository } = this.context;
    const position = repository.findRaw(raw, at);
    return position === undefined ? pack.ids.intern(raw, at) : -1 - position;
  }
}
