// Reads reachability bitmaps. A pack's bitmaps count the objects of that pack and of all before it, by position.
import { Bitset } from '../../shared/bitset.ts';
import type { Position, ReachabilityBitmaps } from '../../shared/graph/object-graph.ts';
import { sliceEwah, xorEwah } from '../../shared/pack/ewah.ts';
import { damagedRecord, decodeRecord, PAGED_FORMAT, stored } from '../backend/records.ts';
import type { PageCache } from './page-cache.ts';
import { Pages } from './pages.ts';

export function decodeBitmaps(bytes: Uint8Array): stored.Bitmaps {
  return decodeRecord(stored.Bitmaps, bytes, "a pack's bitmaps", PAGED_FORMAT);
}

/** A list of bitmaps, each of which may be stored as its difference from an earlier one. */
export class BitmapList {
  readonly entries: { commit: Position; xorOffset: number; start: number; words: number }[] = [];
  private readonly places = new Map<Position, number>();
  private end = 0;

  /** `source` holds the encoded bitmaps one after the other. It is read in words of four bytes. */
  constructor(private readonly source: Pick<Pages, 'bytes'>) {}

  add(commit: Position, xorOffset: number, words: number): void {
    if (xorOffset > this.entries.length) throw damagedRecord('a bitmap');
    this.places.set(commit, this.entries.push({ commit, xorOffset, start: this.end, words }) - 1);
    this.end += words;
  }

  has(commit: Position): boolean {
    return this.places.has(commit);
  }

  /** What a commit reaches, all of which must be below the position `size`. */
  read(commit: Position, size: number): Bitset {
    const reachable = new Bitset();
    for (let place = this.places.get(commit)!; ;) {
      const { start, words, xorOffset } = this.entries[place];
      xorEwah(sliceEwah(this.source.bytes(start, words), 0), reachable, size);
      if (xorOffset === 0) return reachable;
      place -= xorOffset;
    }
  }
}

/** Decodes a stored file of bitmaps. In format 1 it holds the bitmaps themselves, and in format 2 only their list. */
export function readBitmaps(bytes: Buffer, cache: PageCache): { list: BitmapList; pages: Pages } {
  const { format, bitmaps, pages: listed } = decodeBitmaps(bytes);
  const isPaged = format === PAGED_FORMAT;
  const inline = Buffer.concat(bitmaps.map(({ ewah }) => ewah));
  const pages = new Pages(isPaged ? (listed ?? {}) : { words: Math.floor(inline.length / 4), inline }, cache);
  const list = new BitmapList(pages);
  for (const { commit, xorOffset, words, ewah } of bitmaps)
    list.add(commit, xorOffset, isPaged ? words : Math.floor(ewah.length / 4));
  return { list, pages };
}

/** The bitmaps of all of a repository's packs, searched as one. */
export class RepositoryBitmaps implements ReachabilityBitmaps {
  constructor(
    readonly lists: readonly BitmapList[],
    readonly objects: number,
  ) {}

  get count(): number {
    return this.lists.reduce((sum, { entries }) => sum + entries.length, 0);
  }

  has(commit: Position): boolean {
    return this.lists.some((list) => list.has(commit));
  }

  addReachable(commit: Position, target: Bitset): void {
    target.addAll(this.lists.find((list) => list.has(commit))!.read(commit, this.objects));
  }
}
