import { promisify } from 'node:util';
import { deflate, deflateSync } from 'node:zlib';
import type { Position } from '../../shared/graph/object-graph.ts';
import { encodeDelta } from '../../shared/pack/delta-encoder.ts';
import { MAX_ENTRY_HEADER_BYTES } from '../../shared/pack/entry.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import type { StoredEntry } from '../odb/object-reader.ts';

/** Outside these sizes a new delta saves too little, or takes too long. */
const MIN_DELTA_BYTES = 64;
const MAX_DELTA_BYTES = 2 * 1024 * 1024;
/** A delta of at most this share of its object's size is taken to be the smaller, also when deflated. */
const SURE_DELTA_SHARE = 1 / 8;
/** More than this is deflated on the thread pool. */
const INLINE_DEFLATE_BYTES = 64 * 1024;

interface Content {
  size: number;
  deflated: Buffer;
}

export interface NewEntry extends Content {
  base: Position | undefined;
}

/** A cached encoding. Positions differ between snapshots, so it names its base by the index among the candidates. */
interface Encoding {
  /** -1 if the object is whole. */
  baseIndex: number;
  content: Content | undefined;
}

/** Re-encodes the few objects of one pack whose stored form the client cannot use, or that can be sent smaller. */
export class Redelta {
  /** Maps the root of a delta chain to the last object of that chain that was re-encoded: a likely base. */
  private readonly lastInChain = new Map<Position, Position>();

  constructor(
    private readonly objects: ObjectDatabase,
    /** Whether an older object is in the pack, or may be left to the client. */
    private readonly isUsable: (base: Position) => boolean,
  ) {}

  /** Re-encodes a delta whose base the client will not have. */
  async replaceBase(
    position: Position,
    entry: StoredEntry,
    predecessor: Position | undefined,
  ): Promise<NewEntry | undefined> {
    let ancestor = entry.base!;
    while (!this.isUsable(ancestor)) {
      const { base } = await this.objects.reader.entry(ancestor, MAX_ENTRY_HEADER_BYTES);
      if (base === undefined) break;
      ancestor = base;
    }
    const candidates = [
      predecessor,
      this.lastInChain.get(ancestor),
      this.isUsable(ancestor) ? ancestor : undefined,
    ];
    this.lastInChain.set(ancestor, position);
    return this.encode(position, candidates, 'whole');
  }

  async whole(position: Position): Promise<NewEntry> {
    return { base: undefined, ...(await deflated((await this.objects.reader.read(position)).data)) };
  }

  /** Encodes a whole object as a delta on the client's version, if that is smaller. */
  async deltify(position: Position, entry: StoredEntry, base: Position): Promise<NewEntry | undefined> {
    if (entry.header.size > MAX_DELTA_BYTES) return undefined;
    const delta = await this.encode(position, [base], 'none');
    return delta && delta.deflated.length + this.objects.hash.length < entry.length ? delta : undefined;
  }

  /** Encodes a delta on the best of `candidates`. It is cached, because similar fetches need the same deltas. */
  private async encode(
    position: Position,
    candidates: (Position | undefined)[],
    fallback: 'whole' | 'none',
  ): Promise<NewEntry | undefined> {
    const { reader } = this.objects;
    const bases = [...new Set(candidates)].filter((base) => base !== undefined);
    const key = `entry ${fallback} ${[position, ...bases].map((object) => reader.cacheKey(object)).join()}`;
    let encoding = reader.caches.recall<Encoding>(key);
    if (!encoding) {
      const { data } = await reader.read(position);
      const best = await this.bestDelta(data, bases);
      encoding = {
        baseIndex: best ? bases.indexOf(best.base) : -1,
        content: best && (await deflated(best.delta)),
      };
      // A long delta may deflate less well than the object itself.
      if (fallback === 'whole' && (!best || best.delta.length > data.length * SURE_DELTA_SHARE)) {
        const content = await deflated(data);
        if (content.deflated.length <= (encoding.content?.deflated.length ?? Infinity))
          encoding = { baseIndex: -1, content };
      }
      reader.caches.keep(key, encoding, encoding.content?.deflated.length ?? 0);
    }
    const { baseIndex, content } = encoding;
    return content && { base: baseIndex < 0 ? undefined : bases[baseIndex], ...content };
  }

  private async bestDelta(
    data: Buffer,
    bases: Position[],
  ): Promise<{ base: Position; delta: Buffer } | undefined> {
    if (data.length < MIN_DELTA_BYTES || data.length > MAX_DELTA_BYTES) return undefined;
    const { reader, hash } = this.objects;
    let best: { base: Position; delta: Buffer } | undefined;
    for (const base of bases) {
      if ((await reader.size(base)) > MAX_DELTA_BYTES) continue;
      const limit = best ? best.delta.length - 1 : (data.length >> 1) - hash.length;
      const delta = encodeDelta((await reader.read(base)).data, data, limit);
      if (delta) best = { base, delta };
    }
    return best;
  }
}

async function deflated(data: Buffer): Promise<Content> {
  const made =
    data.length > INLINE_DEFLATE_BYTES
      ? await promisify(deflate)(data)
      : deflateSync(data, { chunkSize: data.length + 64 });
  // The result is copied, or the cache would hold on to zlib's larger buffer.
  const own = Buffer.allocUnsafeSlow(made.length);
  made.copy(own);
  return { size: data.length, deflated: own };
}
