import { createHash, randomBytes } from 'node:crypto';
import type { TimeSlice } from '../../../shared/async/time-slice.ts';
import { Bitset } from '../../../shared/bitset.ts';
import { ByteReader, piecesOf, type ByteSource, type Pieces } from '../../../shared/bytes.ts';
import { Column, WideColumn } from '../../../shared/column.ts';
import { DhtError } from '../../../shared/errors.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import { deflatedData, type IngestContext, type ObjectLoader } from './object-loader.ts';
import { NONE, type EntryNumber } from './pushed-pack.ts';

/** A fingerprint has this many parts of 48 bits each. */
const PARTS = 2;
const PART_BYTES = 6;

/**
 * Refuses an object whose id already belongs to other content, in the pack or in the repository. Call `check` for each
 * entry, and then `compareWithStored`.
 *
 * Git sends a whole history again if it holds none of the server's tips. The stored copies are therefore read last, and
 * in their stored order: in the order in which deltas are resolved, nearly each would load a chunk.
 */
export class CollisionChecker {
  /** The stored objects that the pack has too, the entry of each, and the position of each by its id's number. */
  private readonly repeated = new Bitset();
  private readonly entries: Column;
  private readonly positions: Column;
  /** For a delta among those entries, a digest of its content. Its salt keeps a sender from aiming at its few bits. */
  private readonly fingerprints: WideColumn;
  private salt: Buffer | undefined;

  constructor(
    private readonly context: IngestContext,
    private readonly loader: ObjectLoader,
  ) {
    const { memory } = context.pack;
    this.entries = new Column(memory);
    this.positions = new Column(memory, NONE);
    this.fingerprints = new WideColumn(memory);
  }

  /** The entry must have its id, and a delta must come with its content. Returns a promise only if the id is known. */
  check(entry: EntryNumber, data?: ByteSource): Promise<void> | undefined {
    const { pack, repository } = this.context;
    const id = pack.idOf.get(entry);
    const first = pack.entryOf(id);
    if (first !== entry) {
      if (pack.typeOf(first) !== pack.typeOf(entry)) throw this.collision(entry);
      return this.compare(entry, data, this.loader.loadEntry(first));
    }
    const position = repository.size > 0 ? repository.findRaw(pack.rawId(id), 0) : undefined;
    if (position === undefined) return undefined;
    if (repository.type(position) !== pack.typeOf(entry)) throw this.collision(entry);
    this.repeated.add(position);
    this.entries.set(position, entry);
    this.positions.set(id, position);
    return data && this.recordFingerprint(entry, data);
  }

  async compareWithStored(): Promise<void> {
    const { loader } = this;
    const { pack, slice } = this.context;
    for (const position of this.repeated) {
      if (slice.due) await slice.yield();
      const entry = this.entries.get(position);
      if (await this.isStoredAlike(entry, position)) continue;
      const loading = loader.loadAt(position).then(({ data }) => data);
      if (pack.baseIds.get(entry) === NONE) {
        await this.compare(entry, undefined, loading);
        continue;
      }
      const stored = await loading;
      const parts = await this.fingerprint(stored);
      loader.release(stored);
      if (parts.some((part, at) => part !== this.fingerprints.get(PARTS * entry + at)))
        throw this.collision(entry);
    }
  }

  /** Git reuses packed data, so an object that is pushed again can mostly be compared without inflating it. */
  private async isStoredAlike(entry: EntryNumber, position: Position): Promise<boolean> {
    const { pack, repository, slice } = this.context;
    const stored = await repository.reader.entry(position);
    const base = pack.baseIds.get(entry);
    if (base === NONE || stored.base === undefined) {
      if (base !== NONE || stored.base !== undefined) return false;
    } else if (this.positions.get(base) !== stored.base) {
      if (!pack.isThin(entry) || !repository.rawId(stored.base).equals(pack.rawId(base))) return false;
    }
    if (stored.fragments.length > 0) return areEqual(deflatedData(stored), pack.deflated(entry), slice);
    const [start, end] = [pack.dataStarts.get(entry), pack.ends.get(entry)];
    const deflated = stored.bytes.subarray(stored.header.length);
    return deflated.length === end - start && deflated.equals(pack.spool.subarray(start, end));
  }

  private async recordFingerprint(entry: EntryNumber, data: ByteSource): Promise<void> {
    const parts = await this.fingerprint(data);
    for (const [at, part] of parts.entries()) this.fingerprints.set(PARTS * entry + at, part);
  }

  private async fingerprint(data: ByteSource): Promise<number[]> {
    const { slice } = this.context;
    const hasher = createHash('sha256').update((this.salt ??= randomBytes(16)));
    for (const piece of piecesOf(data)) {
      hasher.update(piece);
      if (slice.due) await slice.yield();
    }
    const digest = hasher.digest();
    return Array.from({ length: PARTS }, (_, at) => digest.readUIntLE(at * PART_BYTES, PART_BYTES));
  }

  private async compare(
    entry: EntryNumber,
    data: ByteSource | undefined,
    loading: Promise<ByteSource>,
  ): Promise<void> {
    const { loader } = this;
    const other = await loading;
    const own = data ?? (await loader.loadEntry(entry));
    if (!(await areEqual(piecesOf(own), piecesOf(other), this.context.slice))) throw this.collision(entry);
    loader.release(other);
    if (!data) loader.release(own);
  }

  private collision(entry: EntryNumber): DhtError {
    const { ids, idOf } = this.context.pack;
    const id = ids.id(idOf.get(entry));
    const problem = `object ${id} already exists with other content, which is a hash collision`;
    return new DhtError('hash-collision', `${problem}; find out where each came from`, { id });
  }
}

async function areEqual(one: Pieces, other: Pieces, slice: TimeSlice): Promise<boolean> {
  const reader = new ByteReader(other);
  for await (const piece of one) {
    await reader.fill(piece.length);
    if (!reader.take(piece.length).equals(piece)) return false;
    if (slice.due) await slice.yield();
  }
  return !(await reader.fill(1));
}
