import { promisify } from 'node:util';
import { deflate, deflateSync } from 'node:zlib';
import type { Position } from '../../shared/graph/object-graph.ts';
import { encodeDelta } from '../../shared/pack/delta-encoder.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import type { StoredEntry } from '../odb/object-reader.ts';

/** Outside these sizes a new delta saves too little, or takes too long. */
const MIN_DELTA_BYTES = 64;
const MAX_DELTA_BYTES = 2 * 1024 * 1024;
/** More than this is deflated on the thread pool. */
const INLINE_DEFLATE_BYTES = 64 * 1024;

interface Content {
  size: number;
  deflated: Buffer;
}

export interface NewEntry extends Content {
  base: Position | undefined;
}

/** A position holds for one snapshot, so the base is given by its place among the candidates, or -1. */
interface Encoding {
  place: number;
  content: Content | undefined;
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
  ): Promise<NewEntry | undefined> {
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
    return this.encode(position, candidates, 'or whole');
  }

  /** For a whole object, if the version that the client holds makes it smaller. */
  async against(
    position: Position,
    entry: StoredEntry,
    predecessor: Position,
  ): Promise<NewEntry | undefined> {
    if (entry.header.size > MAX_DELTA_BYTES) return undefined;
    const delta = await this.encode(position, [predecessor], 'or not at all');
    return delta && delta.deflated.length + this.objects.hash.length < entry.bytes.length ? delta : undefined;
  }

  /** As a delta on the best of `candidates`. Clients that are a little apart need mostly the same ones. */
  private async encode(
    position: Position,
    candidates: (Position | undefined)[],
    otherwise: 'or whole' | 'or not at all',
  ): Promise<NewEntry | undefined> {
    const { reader } = this.objects;
    const bases = [...new Set(candidates)].filter((base) => base !== undefined);
    const key = `entry ${otherwise} ${[position, ...bases].map((object) => reader.cacheKey(object)).join()}`;
    let encoding = reader.caches.recall<Encoding>(key);
    if (!encoding) {
      const { data } = await reader.read(position);
      const best = await this.bestDelta(data, bases);
      const content = best || otherwise === 'or whole' ? await deflated(best?.delta ?? data) : undefined;
      encoding = { place: best ? bases.indexOf(best.base) : -1, content };
      reader.caches.keep(key, encoding, content?.deflated.length ?? 0);
    }
    const { place, content } = encoding;
    return content && { base: place < 0 ? undefined : bases[place], ...content };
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
  const made = data.length > INLINE_DEFLATE_BYTES ? await promisify(deflate)(data) : deflateSync(data);
  // It is kept, and would keep all of the larger buffer that zlib wrote it in.
  const own = Buffer.allocUnsafeSlow(made.length);
  made.copy(own);
  return { size: data.length, deflated: own };
}
