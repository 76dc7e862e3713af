import { DhtError } from '../errors.ts';
import { EMPTY_TABLE_BYTES } from './layout.ts';
import { mergeLogs, mergeRefs } from './merge.ts';
import type { Reftable } from './reader.ts';
import { checkStackable } from './stack.ts';
import { writeReftable } from './writer.ts';

const GROWTH_FACTOR = 2;

/**
 * Where the shortest suffix starts whose merging leaves each table at least twice the size of the
 * next. Sizes come oldest first; `sizes.length - 1` means there is nothing to do.
 */
export function compactionStart(sizes: readonly number[]): number {
  const weights = sizes.map((size) => Math.max(size - EMPTY_TABLE_BYTES, 1));
  const weight = (i: number): number => weights[i] ?? 0;
  const firstTooLarge = weights.findIndex((own, i) => i > 0 && weight(i - 1) < GROWTH_FACTOR * own);
  if (firstTooLarge < 0) return sizes.length - 1;

  let start = firstTooLarge;
  let merged = weights.slice(start).reduce((sum, own) => sum + own);
  while (start > 0 && weight(start - 1) < GROWTH_FACTOR * merged) merged += weight(--start);
  return start;
}

/** Merges adjacent tables, oldest first, into one. Tombstones stay, since they tell subscribers of deletions. */
export function compact(tables: readonly Reftable[]): Buffer {
  const newest = tables.at(-1);
  if (!newest) throw new DhtError('invalid-store-request', 'there are no reftables to compact');
  checkStackable(tables);
  return writeReftable({
    hash: newest.hash,
    minUpdateIndex: Math.min(...tables.map((table) => table.minUpdateIndex)),
    maxUpdateIndex: newest.maxUpdateIndex,
    refs: mergeRefs(tables),
    logs: mergeLogs(tables),
  });
}
