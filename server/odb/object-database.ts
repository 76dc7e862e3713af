import { Bitset } from '../../shared/bitset.ts';
import { asBuffer } from '../../shared/bytes.ts';
import { parseTag } from '../../shared/git/commit.ts';
import { TAG, type HashAlgorithm } from '../../shared/git/object.ts';
import type { ObjectGraph, Position, ReachabilityBitmaps } from '../../shared/graph/object-graph.ts';
import { sliceEwah, xorEwah } from '../../shared/pack/ewah.ts';
import { damagedRecord, decodeRecord, stored } from '../backend/records.ts';
import { loadTable, type Storage } from './caches.ts';
import { MultiPackIndex } from './multi-pack-index.ts';
import { ObjectReader } from './object-reader.ts';
import { StoredPack, type PackRef } from './stored-pack.ts';

/** The objects of a list of packs. It never changes once it is open, and needs no closing. */
export class ObjectDatabase extends MultiPackIndex implements ObjectGraph {
  readonly reader: ObjectReader;

  private constructor(
    hash: HashAlgorithm,
    packs: readonly StoredPack[],
    readonly bitmaps: PackBitmaps | undefined,
    storage: Storage,
  ) {
    super(hash, packs);
    this.reader = new ObjectReader(this, storage.caches);
  }

  static async open(
    storage: Storage,
    hash: HashAlgorithm,
    refs: readonly PackRef[],
  ): Promise<ObjectDatabase> {
    const first = refs.at(0);
    const [packs, bitmaps] = await Promise.all([
      Promise.all(refs.map((ref) => StoredPack.open(storage, ref, hash))),
      first?.bitmaps
        ? loadTable(storage, first.bitmaps, (bytes) => new PackBitmaps(bytes, first.objects))
        : undefined,
    ]);
    return new ObjectDatabase(hash, packs, bitmaps, storage);
  }

  async readTree(tree: Position): Promise<Buffer> {
    return (await this.reader.read(tree)).data;
  }

  /** Follows tags until it reaches an object that is not a tag. */
  async peel(position: Position): Promise<{ tags: Position[]; target: Position }> {
    const tags: Position[] = [];
    let target = position;
    while (this.type(target) === TAG) {
      tags.push(target);
      target = this.require(parseTag((await this.reader.read(target)).data, this.hash).object);
    }
    return { tags, target };
  }
}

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
