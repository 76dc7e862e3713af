import { createHash } from 'node:crypto';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { BloomFilter } from '../../shared/bloom-filter.ts';
import { BLOB, COMMIT, TAG, toHex, TREE } from '../../shared/git/object.ts';
import type { HashAlgorithm, ObjectType } from '../../shared/git/object.ts';
import { damagedRecord, decodeRecord, PAGED_FORMAT, stored } from '../backend/records.ts';
import type { ChunkRef } from './chunk.ts';
import { bucketOf, swapBytes, writeIndex } from './index-writer.ts';
import { oldIndexContent } from './old-index.ts';
import { fileKey, type PageCache } from './page-cache.ts';
import { PageWriter } from './page-writer.ts';
import { Pages } from './pages.ts';
import { lastAtMost, runningTotals } from './ranges.ts';

/** The order of types in a stored pack. */
export const TYPE_ORDER = [COMMIT, TAG, TREE, BLOB] as const;
/** A commit's tree, the start and number of its parents, and two words each for its date and generation. */
const COMMIT_WORDS = 7;
/** A search reads up to this many ids at once. */
const SCANNED_IDS = 16;
const ID_WORDS_SOUGHT = new Int32Array(8);

let objectsLoaded = 0;

export function decodeIndex(bytes: Uint8Array): stored.PackIndex {
  return decodeRecord(stored.PackIndex, bytes, 'a pack index', PAGED_FORMAT);
}

/**
 * All that is known of a pack without reading its chunks. An object's ordinal is its place in the pack, and its rank
 * is the place of its id among the sorted ids. Only the list of chunks is decoded. All else is read from `pages` as
 * it is needed, so those must have been located.
 */
export class PackIndex {
  /** The sum of this and an ordinal is unique to the object in this thread, and is used as a cache key. */
  readonly firstSerial = objectsLoaded;
  readonly objects: number;
  readonly commits: number;
  readonly deltas: number;
  readonly chunks: readonly ChunkRef[];
  readonly checksum: Buffer;
  /** No tree of the pack has more levels of directories below it. */
  readonly treeDepth: number;
  readonly pages: Pages;

  private readonly idWords: number;
  private readonly layout: stored.IndexLayout;
  /** The word at which each section starts. The records of ids and ordinals come first. */
  private readonly sections: Record<
    'fanOut' | 'ranks' | 'commits' | 'parents' | 'external' | 'tips' | 'filter',
    number
  >;
  private readonly typeStarts: Uint32Array;
  private readonly chunkStarts: Uint32Array;
  private readonly name: string;
  private version: string | undefined;

  /** An index of format 1 is converted in memory. */
  static async decode(bytes: Uint8Array, hash: HashAlgorithm, cache: PageCache): Promise<PackIndex> {
    let record = decodeIndex(bytes);
    if (record.format < PAGED_FORMAT)
      record = decodeIndex(
        await writeIndex(oldIndexContent(record, hash), hash, new PageWriter(), new TimeSlice()),
      );
    return new PackIndex(record, hash, cache);
  }

  private constructor(
    record: stored.PackIndex,
    private readonly hash: HashAlgorithm,
    cache: PageCache,
  ) {
    if (!record.layout || !record.pages || record.counts.length !== TYPE_ORDER.length)
      throw damagedRecord('a pack index');
    const layout = (this.layout = new stored.IndexLayout(record.layout));
    this.typeStarts = runningTotals(record.counts);
    this.objects = this.typeStarts[TYPE_ORDER.length];
    objectsLoaded += this.objects;
    this.commits = record.counts[0];
    this.deltas = record.deltas;
    this.chunks = record.chunks.map(({ name, entries, bytes }) => ({
      name,
      entries,
      bytes,
      key: fileKey(name),
    }));
    this.chunkStarts = runningTotals(this.chunks.map((chunk) => chunk.entries));
    this.checksum = Buffer.from(record.checksum);
    this.treeDepth = record.treeDepth;
    this.name = toHex(record.name);
    this.pages = new Pages(record.pages, cache);

    this.idWords = hash.length / 4;
    let end = this.objects * (this.idWords + 1);
    const next = (words: number): number => (end += words) - words;
    this.sections = {
      fanOut: next(2 ** layout.fanOutBits + 1),
      ranks: next(this.objects),
      commits: next(this.commits * COMMIT_WORDS),
      parents: next(layout.parents),
      external: next(layout.external * this.idWords),
      tips: next(layout.tips),
      filter: next(layout.filterBytes / 4),
    };
    if (
      end !== this.pages.length ||
      this.chunkStarts[this.chunks.length] !== this.objects ||
      layout.fanOutBits > 24
    )
      throw damagedRecord('a pack index');
  }

  /** `name` hashes the sorted ids, and identifies the content. `version` hashes the chunk names: the encoding. */
  get names(): { name: string; version: string } {
    this.version ??= createHash(this.hash.name)
      .update(this.chunks.map((chunk) => chunk.name).join())
      .digest('hex');
    return { name: this.name, version: this.version };
  }

  /** The ordinals of the objects that nothing else in the pack links to. Each call reads them again. */
  get tips(): Uint32Array {
    return new Uint32Array(this.pages.bytes(this.sections.tips, this.layout.tips).buffer);
  }

  /** Each call reads the whole filter again. */
  readCommitFilter(): BloomFilter {
    const { filterBytes, filterHashes } = this.layout;
    return new BloomFilter(this.pages.bytes(this.sections.filter, filterBytes / 4), filterHashes);
  }

  /** The ordinal of the raw id at `at`, or -1. */
  find(raw: Uint8Array, at: number): number {
    return Math.max(-1, this.search(raw, at));
  }

  /** The ordinals of the ids that start with `prefix`, which is hex. */
  *startingWith(prefix: string): Generator<number> {
    const found = this.search(Buffer.from(prefix.padEnd(this.hash.length * 2, '0'), 'hex'), 0);
    for (let rank = found < 0 ? ~found : this.rankOf(found); rank < this.objects; rank++) {
      const record = this.sortedRecords(rank, 1);
      if (!toHex(record).startsWith(prefix)) return;
      yield record.readUInt32LE(this.hash.length);
    }
  }

  /** For each of `count` objects from rank `start` on, its raw id and then its ordinal as 32 bits, little-endian. */
  sortedRecords(start: number, count: number): Buffer {
    return this.pages.bytes(start * (this.idWords + 1), count * (this.idWords + 1));
  }

  /** `link` is an ordinal or, from the number of objects up, a commit graph link to an object in an older pack. */
  rawId(link: number): Buffer {
    const { pages, idWords, objects } = this;
    const start =
      link < objects
        ? this.rankOf(link) * (idWords + 1)
        : this.sections.external + (link - objects) * idWords;
    const first = pages.load(start, idWords);
    const raw = Buffer.allocUnsafe(this.hash.length);
    for (let at = 0; at < idWords; at++) raw.writeInt32LE(pages.words[first + at], 4 * at);
    return raw;
  }

  type(ordinal: number): ObjectType {
    return TYPE_ORDER[lastAtMost(this.typeStarts, ordinal)];
  }

  // Commits come first in a pack, so the commit graph is indexed by ordinal.

  tree(commit: number): number {
    return this.pages.word(this.sections.commits + commit * COMMIT_WORDS);
  }

  parents(commit: number): number[] {
    const { pages, sections } = this;
    const at = pages.load(sections.commits + commit * COMMIT_WORDS + 1, 2);
    const start = sections.parents + pages.words[at];
    const end = start + pages.words[at + 1];
    const links: number[] = [];
    for (let place = start; place < end; place++) links.push(pages.word(place));
    return links;
  }

  time(commit: number): number {
    return this.wide(this.sections.commits + commit * COMMIT_WORDS + 3);
  }

  generation(commit: number): number {
    return this.wide(this.sections.commits + commit * COMMIT_WORDS + 5);
  }

  /** The chunk in which an entry starts. */
  chunkOf(ordinal: number): number {
    return lastAtMost(this.chunkStarts, ordinal);
  }

  firstInChunk(chunk: number): number {
    return this.chunkStarts[chunk];
  }

  private rankOf(ordinal: number): number {
    return this.pages.word(this.sections.ranks + ordinal);
  }

  private wide(start: number): number {
    const { words } = this.pages;
    const at = this.pages.load(start, 2);
    return (words[at] >>> 0) + words[at + 1] * 2 ** 32;
  }

  /** The id's ordinal, or the complement of the rank that it would have. */
  private search(raw: Uint8Array, start: number): number {
    const { pages, idWords } = this;
    const { words } = pages;
    const stride = idWords + 1;
    for (let word = 0, at = start; word < idWords; word++, at += 4)
      ID_WORDS_SOUGHT[word] = raw[at] | (raw[at + 1] << 8) | (raw[at + 2] << 16) | (raw[at + 3] << 24);
    const bucket = pages.load(
      this.sections.fanOut + bucketOf(swapBytes(ID_WORDS_SOUGHT[0]), this.layout.fanOutBits),
      2,
    );
    let low = words[bucket];
    let high = words[bucket + 1];
    while (high - low > SCANNED_IDS) {
      const middle = (low + high) >>> 1;
      if (compareWithSought(words, pages.load(middle * stride, idWords), idWords) > 0) high = middle;
      else low = middle;
    }
    for (let at = pages.load(low * stride, (high - low) * stride); low < high; low++, at += stride) {
      const order = compareWithSought(words, at, idWords);
      if (order === 0) return words[at + idWords];
      if (order > 0) break;
    }
    return ~low;
  }
}

/** Positive if the id at `start` sorts after the sought one, negative if before. */
function compareWithSought(words: Int32Array, start: number, idWords: number): number {
  for (let at = 0; at < idWords; at++) {
    const word = words[start + at];
    const sought = ID_WORDS_SOUGHT[at];
    if (word !== sought) return swapBytes(word) >>> 0 > swapBytes(sought) >>> 0 ? 1 : -1;
  }
  return 0;
}
