import { createHash } from 'node:crypto';
import { BloomFilter } from '../../shared/bloom-filter.ts';
import { asBuffer } from '../../shared/bytes.ts';
import { BLOB, COMMIT, digest, TAG, toHex, TREE } from '../../shared/git/object.ts';
import type { HashAlgorithm, ObjectType } from '../../shared/git/object.ts';
import { damagedRecord, decodeRecord, stored } from '../backend/records.ts';
import { lastAtMost, runningTotals } from './ranges.ts';

/** The order of types in a stored pack. */
export const TYPE_ORDER = [COMMIT, TAG, TREE, BLOB] as const;

let objectsLoaded = 0;

/**
 * All that is known of a pack without reading its chunks. An object's ordinal is its place in the pack, and its rank
 * is the place of its id among the sorted ids.
 */
export class PackIndex {
  /** The sum of this and an ordinal is unique to the object in this process, and is used as a cache key. */
  readonly firstSerial = objectsLoaded;
  readonly objects: number;
  readonly deltas: number;
  readonly chunks: readonly { name: string; bytes: number }[];
  readonly objectFilter: BloomFilter;
  readonly commitFilter: BloomFilter;
  readonly tips: Uint32Array;
  readonly checksum: Buffer;
  /** No tree of the pack has more levels of directories below it. */
  readonly treeDepth: number;

  /** The commit graph. Commits come first in a pack, so these arrays are indexed by ordinal. */
  readonly times: Float64Array;
  readonly generations: Float64Array;
  readonly trees: Uint32Array;
  private readonly parentStarts: Uint32Array;
  private readonly parentLinks: Uint32Array;
  private readonly external: Buffer;

  private readonly ids: Buffer;
  private readonly ordinals: Uint32Array;
  private readonly ranks: Uint32Array;
  private readonly fanOut: Uint32Array;
  private readonly fanOutBits: number;
  private readonly typeStarts: Uint32Array;
  private readonly chunkStarts: Uint32Array;
  private identity: { name: string; version: string } | undefined;

  constructor(
    bytes: Buffer,
    private readonly hash: HashAlgorithm,
  ) {
    const record = decodeRecord(stored.PackIndex, bytes, 'a pack index');
    if (!isConsistent(record, hash.length)) throw damagedRecord('a pack index');
    this.objects = record.ordinals.length;
    objectsLoaded += this.objects;
    this.deltas = record.deltas;
    this.chunks = record.chunks.map((chunk) => ({ name: chunk.name, bytes: chunk.bytes }));
    this.chunkStarts = runningTotals(record.chunks.map((chunk) => chunk.entries));
    this.objectFilter = new BloomFilter(record.objects!.bits, record.objects!.hashes);
    this.commitFilter = new BloomFilter(record.commits!.bits, record.commits!.hashes);
    this.tips = new Uint32Array(record.tips);
    this.checksum = asBuffer(record.checksum);
    this.treeDepth = record.treeDepth;
    this.times = new Float64Array(record.times);
    this.generations = new Float64Array(record.generations);
    this.trees = new Uint32Array(record.trees);
    this.parentStarts = runningTotals(record.parentCounts);
    this.parentLinks = new Uint32Array(record.parents);
    this.external = asBuffer(record.external);
    this.ids = asBuffer(record.ids);
    this.ordinals = new Uint32Array(record.ordinals);
    this.ranks = new Uint32Array(this.objects);
    for (let rank = 0; rank < this.objects; rank++) this.ranks[this.ordinals[rank]] = rank;
    this.fanOut = runningTotals(record.fanOut);
    this.fanOutBits = Math.log2(record.fanOut.length);
    this.typeStarts = runningTotals(record.counts);
  }

  /** `name` hashes the sorted ids, and identifies the content. `version` hashes the chunk names: the encoding. */
  get names(): { name: string; version: string } {
    return (this.identity ??= {
      name: toHex(digest(this.hash, this.ids)),
      version: createHash(this.hash.name)
        .update(this.chunks.map((chunk) => chunk.name).join())
        .digest('hex'),
    });
  }

  /** The ordinal of the raw id at `at`, or -1. */
  find(raw: Uint8Array, at: number): number {
    const rank = this.search(raw, at);
    return rank < 0 ? -1 : this.ordinals[rank];
  }

  /** The ordinals of the ids that start with `prefix`, which is hex. */
  *startingWith(prefix: string): Generator<number> {
    const found = this.search(Buffer.from(prefix.padEnd(this.hash.length * 2, '0'), 'hex'), 0);
    for (let rank = found < 0 ? ~found : found; rank < this.objects; rank++) {
      if (!toHex(this.rawId(this.ordinals[rank])).startsWith(prefix)) return;
      yield this.ordinals[rank];
    }
  }

  /** For each of `count` objects from rank `start` on, its raw id and then its ordinal as 32 bits, little-endian. */
  sortedRecords(start: number, count: number): Buffer {
    const { length } = this.hash;
    const records = Buffer.allocUnsafe(count * (length + 4));
    for (let rank = start, at = 0; rank < start + count; rank++, at += length + 4) {
      this.ids.copy(records, at, rank * length, (rank + 1) * length);
      records.writeUInt32LE(this.ordinals[rank], at + length);
    }
    return records;
  }

  ordinalAtRank(rank: number): number {
    return this.ordinals[rank];
  }

  /** `link` is an ordinal or, from the number of objects up, a commit graph link to an object in an older pack. */
  rawId(link: number): Buffer {
    const { length } = this.hash;
    const at = (link < this.objects ? this.ranks[link] : link - this.objects) * length;
    return (link < this.objects ? this.ids : this.external).subarray(at, at + length);
  }

  type(ordinal: number): ObjectType {
    return TYPE_ORDER[lastAtMost(this.typeStarts, ordinal)];
  }

  parents(commit: number): number[] {
    const links: number[] = [];
    for (let at = this.parentStarts[commit]; at < this.parentStarts[commit + 1]; at++) {
      links.push(this.parentLinks[at]);
    }
    return links;
  }

  /** The chunk in which an entry starts. */
  chunkOf(ordinal: number): number {
    return lastAtMost(this.chunkStarts, ordinal);
  }

  firstInChunk(chunk: number): number {
    return this.chunkStarts[chunk];
  }

  /** The id's rank, or the complement of the rank it would have. */
  private search(raw: Uint8Array, at: number): number {
    const { ids } = this;
    const { length } = this.hash;
    const bucket = bucketOf(raw, at, this.fanOutBits);
    let low = this.fanOut[bucket];
    for (let high = this.fanOut[bucket + 1]; low < high;) {
      const middle = (low + high) >>> 1;
      const start = middle * length;
      let same = 0;
      while (same < length && ids[start + same] === raw[at + same]) same++;
      if (same === length) return middle;
      if (ids[start + same] < raw[at + same]) low = middle + 1;
      else high = middle;
    }
    return ~low;
  }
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

/** Returns which of `2 ** bits` fan-out buckets holds the raw id at `at`. `bits` is at most 24. */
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
