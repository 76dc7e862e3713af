import { promisify } from 'node:util';
import { deflate, deflateSync } from 'node:zlib';
import type { Position } from '../../shared/graph/object-graph.ts';
import { encodeDelta } from '../../shared/pack/delta-encoder.ts';
import type { ObjectDatabase } from '../storage/object-database.ts';
import type { StoredEntry } from '../storage/object-reader.ts';

/** Outside these sizes a new delta saves too little, or takes too long. */
const MIN_DELTA_BYTES = 64;
const MAX_DELTA_BYTES = 2 * 1024 * 1024;
/** More than this is deflated on the thread pool. */
const INLINE_DEFLATE_BYTES = 64 * 1024;

export interface NewEntry {
  base: Position | undefined;
  size: number;
  deflated: Buffer;
}

/** Encodes again the few objects whose stored form does not suit the client. */
export class Redelta {
  /** By the whole object that a chain ends in, the last member of its family that was encoded again. */
  private readonly relatives = new Map<Position, Position>();

  constructor(
    private readonly objects: ObjectDatabase,
    /** Whether an older object is in the pack, or may be left to the client. */
    private readonly isUsable: (base: Position) => boolean,
  ) {}

  /** For a delta whose base the client will not have. */
  async withoutItsBase(
    position: Position,
    entry: StoredEntry,
    predecessor: Position | undefined,
  ): Promise<NewEntry> {
    let ancestor = entry.base!;
    while (!this.isUsable(ancestor)) {
      const { base } = await this.objects.reader.entry(ancestor);
      if (base === undefined) break;
      ancestor = base;
    }
    const candidates = [
      predecessor,
      this.relatives.get(ancestor),
      this.isUsable(ancestor) ? ancestor : undefined,
    ];
    this.relatives.set(ancestor, position);
    const { data } = await this.objects.reader.read(position);
    return (await this.bestDelta(data, candidates)) ?? (await encoded(undefined, data));
  }

  /** For a whole object, if the version that the client holds makes it smaller. */
  async against(
    position: Position,
    entry: StoredEntry,
    predecessor: Position,
  ): Promise<NewEntry | undefined> {
    if (entry.header.size > MAX_DELTA_BYTES) return undefined;
    const delta = await this.bestDelta((await this.objects.reader.read(position)).data, [predecessor]);
    return delta && delta.deflated.length + this.objects.hash.length < entry.bytes.length ? delta : undefined;
  }

  private async bestDelta(data: Buffer, candidates: (Position | undefined)[]): Promise<NewEntry | undefined> {
    if (data.length < MIN_DELTA_BYTES || data.length > MAX_DELTA_BYTES) return undefined;
    const { reader, hash } = this.objects;
    let best: { base: Position; delta: Buffer } | undefined;
    for (const base of new Set(candidates)) {
      if (base === undefined || (await reader.size(base)) > MAX_DELTA_BYTES) continue;
      const limit = best ? best.delta.length - 1 : (data.length >> 1) - hash.length;
      const delta = encodeDelta((await reader.read(base)).data, data, limit);
      if (delta) best = { base, delta };
    }
    return best && encoded(best.base, best.delta);
  }
}

async function encoded(base: Position | undefined, data: Buffer): Promise<NewEntry> {
  const deflated = data.length > INLINE_DEFLATE_BYTES ? await promisify(deflate)(data) : deflateSync(data);
  return { base, size: data.length, deflated };
}
