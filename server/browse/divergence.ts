import { Bitset } from '../../shared/bitset.ts';
import { CommitQueue } from '../../shared/graph/commit-range.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import type { Read } from './read.ts';

export interface Divergence {
  /** The best common ancestors, the newest first. Unrelated histories have none. */
  mergeBases: Position[];
  /** How many commits only `tip` reaches, and how many only `base`. */
  ahead: number;
  behind: number;
}

/** It walks by falling generation, so wrong dates do not mislead it, and stops below the merge bases. */
export async function divergence(read: Read, base: Position, tip: Position): Promise<Divergence> {
  const { objects } = read;
  const known = objects.memo.recall<Divergence>('divergence', [base, tip]);
  if (known) return known;
  const result: Divergence = { mergeBases: [], ahead: 0, behind: 0 };
  const [ofBase, ofTip, belowMergeBase] = [new Bitset(), new Bitset(), new Bitset()];
  const queue = new CommitQueue(objects);
  ofBase.add(base);
  ofTip.add(tip);
  // This counts the waiting commits that are not below a merge base.
  let open = Number(queue.push(base)) + Number(queue.push(tip));
  while (open > 0) {
    const commit = queue.pop()!;
    const isCommon = ofBase.has(commit) && ofTip.has(commit);
    if (!belowMergeBase.has(commit)) {
      open--;
      if (isCommon) result.mergeBases.push(commit);
      else result[ofTip.has(commit) ? 'ahead' : 'behind']++;
    }
    for (const parent of objects.parents(commit)) {
      if (queue.push(parent)) open++;
      if (ofBase.has(commit)) ofBase.add(parent);
      if (ofTip.has(commit)) ofTip.add(parent);
      if (isCommon && belowMergeBase.add(parent)) open--;
    }
    if (read.due) await read.pause();
  }
  result.mergeBases.sort((a, b) => objects.time(b) - objects.time(a));
  objects.memo.keep('divergence', [base, tip], result, 8 * result.mergeBases.length);
  return result;
}
