import { NONE, type IdNumber } from './pushed-pack.ts';

/** How deep a pack's trees lie, each counted under the first tree that was seen to hold it. */
export class Nesting {
  private readonly parents = new Map<IdNumber, IdNumber>();

  add(parent: IdNumber, subtree: IdNumber): void {
    if (!this.parents.has(subtree)) this.parents.set(subtree, parent);
  }

  deepest(ids: number): number {
    const depths = new Int32Array(ids);
    let deepest = 0;
    for (const tree of this.parents.keys()) {
      const path: IdNumber[] = [];
      let above = tree;
      for (; depths[above] === 0 && this.parents.has(above); above = this.parents.get(above)!) {
        depths[above] = NONE;
        path.push(above);
      }
      let depth = depths[above];
      for (const below of path.reverse()) depths[below] = ++depth;
      deepest = Math.max(deepest, depth);
    }
    return deepest;
  }
}
