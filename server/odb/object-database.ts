import { parseTag } from '../../shared/git/commit.ts';
import { TAG, type HashAlgorithm } from '../../shared/git/object.ts';
import type { Memo, ObjectGraph, Position } from '../../shared/graph/object-graph.ts';
import { readBitmaps, RepositoryBitmaps, type BitmapList } from './bitmaps.ts';
import { loadTable, type Storage } from './caches.ts';
import { GraphMemo } from './graph-memo.ts';
import { MultiPackIndex } from './multi-pack-index.ts';
import { ObjectReader } from './object-reader.ts';
import { StoredPack, type PackRef } from './stored-pack.ts';

/** The objects of a list of packs. It never changes once it is open, and needs no closing. */
export class ObjectDatabase extends MultiPackIndex implements ObjectGraph {
  readonly reader: ObjectReader;
  readonly memo: Memo;

  private constructor(
    hash: HashAlgorithm,
    packs: readonly StoredPack[],
    readonly bitmaps: RepositoryBitmaps | undefined,
    storage: Storage,
  ) {
    super(hash, packs);
    this.reader = new ObjectReader(this, storage.caches);
    this.memo = new GraphMemo(this, storage.caches);
  }

  static async open(
    storage: Storage,
    hash: HashAlgorithm,
    refs: readonly PackRef[],
  ): Promise<ObjectDatabase> {
    async function openBitmaps(name: string): Promise<BitmapList> {
      const { list, pages } = await loadTable(storage, name, (bytes) =>
        readBitmaps(bytes, storage.caches.pages),
      );
      await pages.locate(storage.files);
      return list;
    }
    const [packs, lists] = await Promise.all([
      Promise.all(refs.map((ref) => StoredPack.open(storage, ref, hash))),
      Promise.all(refs.filter((ref) => ref.bitmaps).map((ref) => openBitmaps(ref.bitmaps))),
    ]);
    const bitmaps = lists.length > 0 ? new RepositoryBitmaps(lists, objectsWithBitmaps(refs)) : undefined;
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

export function objectsIn(packs: readonly PackRef[]): number {
  return packs.reduce((sum, { objects }) => sum + objects, 0);
}

/** The number of objects in the packs up to the last that has bitmaps. */
export function objectsWithBitmaps(packs: readonly PackRef[]): number {
  return objectsIn(packs.slice(0, packs.findLastIndex(({ bitmaps }) => bitmaps) + 1));
}

export function bytesIn(packs: readonly PackRef[]): number {
  return packs.reduce((sum, { bytes }) => sum + bytes, 0);
}
