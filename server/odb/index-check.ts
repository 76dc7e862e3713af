import type { stored } from '../backend/records.ts';

const sum = (numbers: readonly number[]): number => numbers.reduce((total, number) => total + number, 0);
const allBelow = (numbers: readonly number[], bound: number): boolean =>
  numbers.every((number) => number < bound);

/** Whether the parts of a pack index fit each other, so that no lookup leaves its bounds. */
export function isConsistent(index: stored.PackIndex, idLength: number): boolean {
  const { ordinals, counts, fanOut, parents, parentCounts, trees } = index;
  const objects = ordinals.length;
  const links = objects + index.external.length / idLength;
  const seen = new Uint8Array(objects);
  return (
    Boolean(index.objects && index.commits) &&
    index.ids.length === objects * idLength &&
    ordinals.every((ordinal) => ordinal < objects && seen[ordinal]++ === 0) &&
    counts.length === 4 &&
    [counts, fanOut, index.chunks.map(({ entries }) => entries)].every((parts) => sum(parts) === objects) &&
    [index.times, index.generations, trees, parentCounts].every(({ length }) => length === counts[0]) &&
    sum(parentCounts) === parents.length &&
    Number.isInteger(links) &&
    allBelow(parents, links) &&
    allBelow(trees, links) &&
    allBelow(index.tips, objects) &&
    areSorted(index, idLength)
  );
}

/** The fan-out bucket of the raw id at `at`, of `2 ** bits` buckets; `bits` is at most 24. */
export function bucketOf(raw: Uint8Array, at: number, bits: number): number {
  return ((raw[at] << 16) | (raw[at + 1] << 8) | raw[at + 2]) >>> (24 - bits);
}

function areSorted({ ids, fanOut }: stored.PackIndex, idLength: number): boolean {
  const bits = Math.log2(fanOut.length);
  if (!Number.isInteger(bits) || bits > 24) return false;
  for (let bucket = 0, at = 0; bucket < fanOut.length; bucket++) {
    for (let place = 0; place < fanOut[bucket]; place++, at += idLength) {
      if (bucketOf(ids, at, bits) !== bucket) return false;
      if (place === 0) continue;
      let same = 0;
      while (same < idLength - 1 && ids[at - idLength + same] === ids[at + same]) same++;
      if (ids[at - idLength + same] >= ids[at + same]) return false;
    }
  }
  return true;
}
