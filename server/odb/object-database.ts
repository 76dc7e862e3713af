import { parseTag } from '../../shared/git/commit.ts';
import type { HashAlgorithm } from '../../shared/git/object-id.ts';
import { TAG } from '../../shared/git/object.ts';
import type { ObjectGraph, Position } from '../../shared/graph/object-graph.ts';
import { loadTable, type Storage } from './caches.ts';
import { MultiPackIndex } from './multi-pack-index.ts';
import { ObjectReader } from './object-reader.ts';
import { PackBitmaps } from './pack-bitmaps.ts';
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
