// Writes a pack index of format 2. docs/storage.md describes its sections.
import { createHash } from 'node:crypto';
import type { TimeSlice } from '../../shared/async/time-slice.ts';
import { BloomFilter } from '../../shared/bloom-filter.ts';
import { asBuffer } from '../../shared/bytes.ts';
import type { HashAlgorithm } from '../../shared/git/object.ts';
import { encodeRecord, PAGED_FORMAT, stored } from '../backend/records.ts';
import type { PageWriter } from './page-writer.ts';

/** This gives about one false positive in 100,000, because an agent tests thousands of commits against many filters. */
const COMMIT_FILTER_BITS = 24;
/** In a smaller filter, two ids too often have all their probes in common. */
const MIN_FILTER_COMMITS = 64;
const IDS_PER_HASH_UPDATE = 1024;

/** A link is an ordinal, or the number of objects plus a place among the external ids. */
export interface IndexedCommit {
  tree: number;
  parents: readonly number[];
  time: number;
  generation: number;
}

/** What an index says. An object's rank is the place of its id among the sorted ids. */
export interface IndexContent {
  summary: Pick<stored.PackIndex, 'counts' | 'deltas' | 'checksum' | 'treeDepth'> & {
    chunks: stored.ChunkRef.$Properties[];
  };
  ordinalAt(rank: number): number;
  rankOf(ordinal: number): number;
  /** Four bytes of the id that a link names, big-endian and signed. */
  idWord(link: number, at: number): number;
  commit(ordinal: number): IndexedCommit;
  /** How many ids of older packs the commits link to. */
  external: number;
  tips: Iterable<number>;
}

/** Each bucket of the fan-out gets four to eight ids on average. */
export function fanOutBits(objects: number): number {
  return Math.min(24, Math.max(0, 29 - Math.clz32(objects)));
}

/** Returns which of `2 ** bits` buckets holds the id that starts with the big-endian `word`. */
export function bucketOf(word: number, bits: number): number {
  return (word >>> 8) >>> (24 - bits);
}

/** Turns four bytes that were read in one byte order into those that the other gives. */
export function swapBytes(word: number): number {
  return (word << 24) | ((word & 0xff00) << 8) | ((word >>> 8) & 0xff00) | (word >>> 24);
}

/** Returns the index's record. Its pages go to `out`. */
export async function writeIndex(
  content: IndexContent,
  hash: HashAlgorithm,
  out: PageWriter,
  slice: TimeSlice,
): Promise<Uint8Array> {
  const { counts } = content.summary;
  const objects = counts.reduce((sum, count) => sum + count);
  const idWords = hash.length / 4;
  const bits = fanOutBits(objects);
  async function forEach(count: number, write: (at: number) => void): Promise<void> {
    for (let at = 0; at < count; at++) {
      write(at);
      if (out.isFull) await out.flush();
      if (at % 1024 === 1023 && slice.due) await slice.yield();
    }
  }
  const addWide = (value: number): void => {
    out.add(value % 2 ** 32);
    out.add(Math.floor(value / 2 ** 32));
  };

  const name = createHash(hash.name);
  const ids = Buffer.allocUnsafe(Math.min(objects, IDS_PER_HASH_UPDATE) * hash.length);
  const filter = BloomFilter.sized(Math.max(counts[0], MIN_FILTER_COMMITS), COMMIT_FILTER_BITS);
  const fanOut = new Uint32Array(2 ** bits + 1);
  await forEach(objects, (rank) => {
    const ordinal = content.ordinalAt(rank);
    const start = (rank % IDS_PER_HASH_UPDATE) * hash.length;
    for (let at = 0; at < idWords; at++) {
      const word = content.idWord(ordinal, at);
      ids.writeInt32BE(word, start + 4 * at);
      out.add(swapBytes(word));
    }
    out.add(ordinal);
    fanOut[1 + bucketOf(ids.readInt32BE(start), bits)]++;
    if (ordinal < counts[0]) filter.add(ids, start);
    if (start + hash.length === ids.length || rank === objects - 1)
      name.update(ids.subarray(0, start + hash.length));
  });
  let before = 0;
  await forEach(fanOut.length, (bucket) => out.add((before += fanOut[bucket])));
  await forEach(objects, (ordinal) => out.add(content.rankOf(ordinal)));

  let parents = 0;
  await forEach(counts[0], (ordinal) => {
    const commit = content.commit(ordinal);
    for (const word of [commit.tree, parents, commit.parents.length]) out.add(word);
    addWide(commit.time);
    addWide(commit.generation);
    parents += commit.parents.length;
  });
  await forEach(counts[0], (ordinal) => content.commit(ordinal).parents.forEach((link) => out.add(link)));
  await forEach(content.external, (place) => {
    for (let at = 0; at < idWords; at++) out.add(swapBytes(content.idWord(objects + place, at)));
  });
  let tips = 0;
  for (const tip of content.tips) {
    out.add(tip);
    tips++;
    if (out.isFull) await out.flush();
  }
  out.addBytes(asBuffer(filter.bits));

  const layout = {
    fanOutBits: bits,
    parents,
    external: content.external,
    tips,
    filterBytes: filter.bits.length,
    filterHashes: filter.hashes,
  };
  const record = { ...content.summary, layout, name: name.digest(), pages: await out.finish() };
  return encodeRecord(stored.PackIndex, record, PAGED_FORMAT);
}
