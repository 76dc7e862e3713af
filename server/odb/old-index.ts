// Reads a pack index of format 1, which is one record that has to be decoded whole.
import { asBuffer } from '../../shared/bytes.ts';
import type { HashAlgorithm } from '../../shared/git/object.ts';
import { damagedRecord, type stored } from '../backend/records.ts';
import { bucketOf, type IndexContent } from './index-writer.ts';
import { runningTotals } from './ranges.ts';

/** What the index says, so that it can be written in the present format. */
export function oldIndexContent(record: stored.PackIndex, hash: HashAlgorithm): IndexContent {
  if (!isConsistent(record, hash.length)) throw damagedRecord('a pack index');
  const { chunks, counts, deltas, checksum, treeDepth, ordinals, tips } = record;
  const [ids, external] = [asBuffer(record.ids), asBuffer(record.external)];
  const parentStarts = runningTotals(record.parentCounts);
  const ranks = new Uint32Array(ordinals.length);
  for (let rank = 0; rank < ordinals.length; rank++) ranks[ordinals[rank]] = rank;
  return {
    summary: { chunks, counts, deltas, checksum, treeDepth },
    ordinalAt: (rank) => ordinals[rank],
    rankOf: (ordinal) => ranks[ordinal],
    idWord: (link, at) =>
      link < ranks.length
        ? ids.readInt32BE(ranks[link] * hash.length + 4 * at)
        : external.readInt32BE((link - ranks.length) * hash.length + 4 * at),
    commit: (ordinal) => ({
      tree: record.trees[ordinal],
      parents: record.parents.slice(parentStarts[ordinal], parentStarts[ordinal + 1]),
      time: record.times[ordinal],
      generation: record.generations[ordinal],
    }),
    external: external.length / hash.length,
    tips,
  };
}

const sum = (numbers: readonly number[]): number => numbers.reduce((total, number) => total + number, 0);
const allBelow = (numbers: readonly number[], bound: number): boolean =>
  numbers.every((number) => number < bound);

/** Whether the parts of a pack index fit each other, so that no lookup leaves its bounds. */
function isConsistent(index: stored.PackIndex, idLength: number): boolean {
  const { ordinals, counts, fanOut, parents, parentCounts, trees } = index;
  const objects = ordinals.length;
  const links = objects + index.external.length / idLength;
  const seen = new Uint8Array(objects);
  return (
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

function areSorted({ ids, fanOut }: stored.PackIndex, idLength: number): boolean {
  const bits = Math.log2(fanOut.length);
  if (!Number.isInteger(bits) || bits > 24) return false;
  for (let bucket = 0, at = 0; bucket < fanOut.length; bucket++) {
    for (let place = 0; place < fanOut[bucket]; place++, at += idLength) {
      if (bucketOf((ids[at] << 24) | (ids[at + 1] << 16) | (ids[at + 2] << 8), bits) !== bucket) return false;
      if (place === 0) continue;
      let same = 0;
      while (same < idLength - 1 && ids[at - idLength + same] === ids[at + same]) same++;
      if (ids[at - idLength + same] >= ids[at + same]) return false;
    }
  }
  return true;
}
