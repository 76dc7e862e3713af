import { ByteReader } from '../../../shared/byte-reader.ts';
import { piecesOf, type ByteSource } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import type { TimeSlice } from '../../../shared/async/time-slice.ts';
import { deflatedData, type Contents, type Pieces, type Workplace } from './contents.ts';
import { NONE, type EntryNumber } from './pushed-pack.ts';

/** Refuses an object whose id is taken by other content, in the pack or in the repository. */
export class Collisions {
  constructor(
    private readonly job: Workplace,
    private readonly contents: Contents,
  ) {}

  /** For a named entry whose base has been checked. A promise only if its id is taken. */
  check(entry: EntryNumber, data?: ByteSource): Promise<void> | undefined {
    const { pack, repository } = this.job;
    const id = pack.idOf[entry];
    const first = pack.definitionOf(id);
    if (first !== entry) {
      if (pack.types[first] !== pack.types[entry]) throw this.collision(entry);
      return this.compare(entry, data, this.contents.ofEntry(first));
    }
    const position = repository.findRaw(pack.ids.raw, id * pack.hash.length);
    return position === undefined ? undefined : this.compareWithStored(entry, data, position);
  }

  private async compareWithStored(
    entry: EntryNumber,
    data: ByteSource | undefined,
    position: Position,
  ): Promise<void> {
    const { pack, repository, pace } = this.job;
    if (repository.type(position) !== pack.types[entry]) throw this.collision(entry);
    // Git sends what it has packed as it is, so an object that comes again seldom has to be inflated.
    const stored = await repository.reader.entry(position);
    const base = pack.baseIds[entry];
    const sameBase =
      stored.base === undefined
        ? base === NONE
        : base !== NONE && repository.rawId(stored.base).equals(pack.rawId(base));
    if (sameBase && (await areEqual(deflatedData(stored), pack.deflated(entry), pace))) return;
    await this.compare(entry, data, this.contents.ofStored(pack.idOf[entry]));
  }

  private async compare(
    entry: EntryNumber,
    data: ByteSource | undefined,
    making: Promise<ByteSource>,
  ): Promise<void> {
    const { contents } = this;
    const other = await making;
    const own = data ?? (await contents.ofEntry(entry));
    if (!(await areEqual(piecesOf(own), piecesOf(other), this.job.pace))) throw this.collision(entry);
    contents.release(other);
    if (!data) contents.release(own);
  }

  private collision(entry: EntryNumber): DhtError {
    const { ids, idOf } = this.job.pack;
    const problem = `object ${ids.id(idOf[entry])} already exists with other content`;
    return new DhtError(
      'hash-collision',
      `${problem}, which is a hash collision; find out where each came from`,
    );
  }
}

async function areEqual(one: Pieces, other: Pieces, pace: TimeSlice): Promise<boolean> {
  const reader = new ByteReader(other);
  for await (const piece of one) {
    await reader.fill(piece.length);
    if (!reader.take(piece.length).equals(piece)) return false;
    if (pace.due) await pace.yield();
  }
  return !(await reader.fill(1));
}
