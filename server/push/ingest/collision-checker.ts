import type { TimeSlice } from '../../../shared/async/time-slice.ts';
import { ByteReader, piecesOf, type ByteSource, type Pieces } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import { deflatedData, type IngestContext, type ObjectLoader } from './object-loader.ts';
import { NONE, type EntryNumber } from './pushed-pack.ts';

/** Refuses an object whose id already belongs to other content, in the pack or in the repository. */
export class CollisionChecker {
  constructor(
    private readonly context: IngestContext,
    private readonly loader: ObjectLoader,
  ) {}

  /** The entry must have its id, and its base must be checked. Returns a promise only if the id is already known. */
  check(entry: EntryNumber, data?: ByteSource): Promise<void> | undefined {
    const { pack, repository } = this.context;
    const id = pack.idOf.get(entry);
    const first = pack.entryOf(id);
    if (first !== entry) {
      if (pack.typeOf(first) !== pack.typeOf(entry)) throw this.collision(entry);
      return this.compare(entry, data, this.loader.loadEntry(first));
    }
    const position = repository.size > 0 ? repository.findRaw(pack.rawId(id), 0) : undefined;
    return position === undefined ? undefined : this.compareWithStored(entry, data, position);
  }

  private async compareWithStored(
    entry: EntryNumber,
    data: ByteSource | undefined,
    position: Position,
  ): Promise<void> {
    const { pack, repository, slice } = this.context;
    if (repository.type(position) !== pack.typeOf(entry)) throw this.collision(entry);
    // Git reuses packed data, so an object that is pushed again can mostly be compared without inflating it.
    const stored = await repository.reader.entry(position);
    const base = pack.baseIds.get(entry);
    const sameBase =
      stored.base === undefined
        ? base === NONE
        : base !== NONE && repository.rawId(stored.base).equals(pack.rawId(base));
    if (sameBase && (await areEqual(deflatedData(stored), pack.deflated(entry), slice))) return;
    await this.compare(entry, data, this.loader.loadStored(pack.idOf.get(entry)));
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
