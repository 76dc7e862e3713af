import { DhtError } from '../../shared/errors.ts';
import { fromHex, toHex } from '../../shared/git/object.ts';
import type { HashAlgorithm, ObjectId, ObjectType } from '../../shared/git/object.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import { lastAtMost, runningTotals } from './ranges.ts';
import type { StoredPack } from './stored-pack.ts';

/**
 * The indexes of a list of packs, searched as one. A position counts objects through the packs, oldest first. An
 * object that several packs hold has the position of its oldest copy, so a base always precedes its deltas.
 */
export class MultiPackIndex {
  /** The first position of each pack, and then the number of positions. */
  readonly starts: Uint32Array;

  constructor(
    readonly hash: HashAlgorithm,
    readonly packs: readonly StoredPack[],
  ) {
    this.starts = runningTotals(packs.map((pack) => pack.index.objects));
  }

  get size(): number {
    return this.starts[this.packs.length];
  }

  find(id: ObjectId): Position | undefined {
    return this.findRaw(fromHex(id), 0);
  }

  /** Finds the raw id at `at`. */
  findRaw(raw: Uint8Array, at: number): Position | undefined {
    for (let pack = 0; pack < this.packs.length; pack++) {
      const ordinal = this.packs[pack].index.find(raw, at);
      if (ordinal >= 0) return this.starts[pack] + ordinal;
    }
    return undefined;
  }

  require(id: ObjectId): Position {
    const position = this.find(id);
    if (position !== undefined) return position;
    throw new DhtError('object-not-found', `the repository has no object ${id}`, { id });
  }

  /** Finds a raw id that stored data refers to, so that a missing object means damage. */
  locate(raw: Buffer, at: number): Position {
    const position = this.findRaw(raw, at);
    if (position !== undefined) return position;
    const id = raw.toString('hex', at, at + this.hash.length);
    throw new DhtError('damaged-stored-data', `the stored object ${id} is lost`, { id });
  }

  /** The objects whose ids start with `prefix`, which is hex. */
  startingWith(prefix: string): Position[] {
    const found = this.packs.flatMap(({ index }, pack) =>
      [...index.startingWith(prefix)].map((ordinal) => this.follow(pack, ordinal)),
    );
    return [...new Set(found)];
  }

  /** Converts an ordinal of a pack, or a link of its commit graph, to a position. */
  follow(pack: number, link: number): Position {
    return pack === 0 ? link : this.locate(this.packs[pack].index.rawId(link), 0);
  }

  packOf(position: Position): number {
    return position < this.starts[1] ? 0 : lastAtMost(this.starts, position);
  }

  rawId(position: Position): Buffer {
    const pack = this.packOf(position);
    return this.packs[pack].index.rawId(position - this.starts[pack]);
  }

  id(position: Position): ObjectId {
    return toHex(this.rawId(position));
  }

  type(position: Position): ObjectType {
    const pack = this.packOf(position);
    return this.packs[pack].index.type(position - this.starts[pack]);
  }

  parents(commit: Position): Position[] {
    const pack = this.packOf(commit);
    const links = this.packs[pack].index.parents(commit - this.starts[pack]);
    return pack === 0 ? links : links.map((link) => this.follow(pack, link));
  }

  generation(commit: Position): number {
    const pack = this.packOf(commit);
    return this.packs[pack].index.generation(commit - this.starts[pack]);
  }

  time(commit: Position): number {
    const pack = this.packOf(commit);
    return this.packs[pack].index.time(commit - this.starts[pack]);
  }

  rootTree(commit: Position): Position {
    const pack = this.packOf(commit);
    return this.follow(pack, this.packs[pack].index.tree(commit - this.starts[pack]));
  }
}
