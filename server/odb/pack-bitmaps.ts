import { Bitset } from '../../shared/bitset.ts';
import { asBuffer } from '../../shared/bytes.ts';
import type { Position, ReachabilityBitmaps } from '../../shared/graph/object-graph.ts';
import { sliceEwah, xorEwah } from '../../shared/pack/ewah.ts';
import { damagedRecord, decodeRecord, stored } from '../backend/records.ts';

/** The bitmaps of a repository's first pack, whose ordinals are also positions. */
export class PackBitmaps implements ReachabilityBitmaps {
  private readonly entries: { ewah: Buffer; xorOffset: number }[];
  private readonly indexes: Map<Position, number>;

  constructor(
    bytes: Buffer,
    readonly objects: number,
  ) {
    const { bitmaps } = decodeRecord(stored.Bitmaps, bytes, "a pack's bitmaps");
    if (bitmaps.some(({ commit, xorOffset }, index) => commit >= objects || xorOffset > index))
      throw damagedRecord('a bitmap');
    this.entries = bitmaps.map(({ ewah, xorOffset }) => ({ ewah: sliceEwah(asBuffer(ewah), 0), xorOffset }));
    this.indexes = new Map(bitmaps.map(({ commit }, index) => [commit, index]));
  }

  get count(): number {
    return this.entries.length;
  }

  has(commit: Position): boolean {
    return this.indexes.has(commit);
  }

  addReachable(commit: Position, target: Bitset): void {
    const reachable = new Bitset(this.objects);
    for (let index = this.indexes.get(commit)!; ;) {
      const { ewah, xorOffset } = this.entries[index];
      xorEwah(ewah, reachable);
      if (xorOffset === 0) break;
      index -= xorOffset;
    }
    target.addAll(reachable);
  }
}
