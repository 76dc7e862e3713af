import type { ByteSource } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { BLOB, objectHasher, type ObjectType } from '../../../shared/git/object.ts';
import { checkLimit, MIB } from '../../limits.ts';
import { Collisions } from './collisions.ts';
import type { Contents, Workplace } from './contents.ts';
import type { Links } from './links.ts';
import { NONE, type EntryNumber, type IdNumber } from './pushed-pack.ts';

/** Each push may add a delta to a chain. Past this depth the next version is stored whole. */
const MAX_THIN_DEPTH = 50;
/** Nothing larger is stored as a delta or as the base of one, so no reader has to hold it in memory. */
const MAX_DELTIFIED_BYTES = 64 * MIB;
/** Bases that wait for more of their deltas are dropped beyond this, and made again when needed. */
const HELD_BYTES = 96 * MIB;
/** How many bytes in a spool count as one in memory. */
const SPOOL_DISCOUNT = 32;

interface Base {
  id: IdNumber;
  /** NONE for an object of the repository. */
  entry: EntryNumber;
  data: ByteSource | undefined;
  deltas: EntryNumber[];
  /** How many of the pack's deltas lead to it. */
  depth: number;
  /** Its stored chain is long enough. */
  exhausted?: boolean;
}

/** Names every delta of a scanned pack, going depth first from each base without recursion. */
export class DeltaResolver {
  /** By entry: the last offset delta on it, and for such a delta the one before it on the same base. */
  private readonly lastDeltas: Int32Array;
  private readonly earlierDeltas: Int32Array;
  private readonly byId = new Map<IdNumber, EntryNumber[]>();
  private readonly collisions: Collisions | undefined;

  constructor(
    private readonly job: Workplace,
    private readonly contents: Contents,
    private readonly links: Links,
  ) {
    this.lastDeltas = new Int32Array(job.pack.count).fill(NONE);
    this.earlierDeltas = new Int32Array(job.pack.count);
    this.collisions = job.limits && new Collisions(job, contents);
  }

  async run(): Promise<void> {
    const { pack, repository, pace } = this.job;
    const whole: EntryNumber[] = [];
    for (let entry = 0; entry < pack.count; entry++) {
      const base = pack.baseEntries[entry];
      if (base !== NONE) {
        this.earlierDeltas[entry] = this.lastDeltas[base];
        this.lastDeltas[base] = entry;
      } else if (pack.baseIds[entry] !== NONE) append(this.byId, pack.baseIds[entry], entry);
      else whole.push(entry);
    }
    for (const entry of whole) {
      await this.collisions?.check(entry);
      const base = this.baseFor(entry, undefined, 0);
      if (base.deltas.length > 0) await this.descend(base, pack.types[entry] as ObjectType);
      if (pace.due) await pace.yield();
    }
    for (const [id, deltas] of this.byId) {
      const position = repository.findRaw(pack.rawId(id), 0);
      if (position === undefined) continue;
      this.byId.delete(id);
      const { data, depth } = await this.contents.at(position);
      for (const delta of deltas) pack.thin.add(delta);
      const base = { id, entry: NONE, data, deltas, depth: 0, exhausted: depth >= MAX_THIN_DEPTH };
      await this.descend(base, repository.type(position));
    }
    for (const id of this.byId.keys()) {
      throw new DhtError('incomplete-history', `missing object ${pack.ids.id(id)}, which is a delta's base`);
    }
  }

  private async descend(root: Base, type: ObjectType): Promise<void> {
    const { contents } = this;
    const { pace } = this.job;
    const stack = [root];
    let held = weight(root.data);
    const drop = (base: Base): void => {
      held -= weight(base.data);
      contents.release(base.data);
      base.data = undefined;
    };
    for (let base = stack.at(-1); base; base = stack.at(-1)) {
      if (!base.data) {
        base.data = await (base.entry === NONE ? contents.ofStored(base.id) : contents.ofEntry(base.entry));
        held += weight(base.data);
      }
      const entry = base.deltas.pop()!;
      const data = await this.resolve(entry, type, base, base.data);
      if (base.deltas.length === 0) drop(stack.pop()!);

      const next = this.baseFor(entry, data, base.depth + 1);
      if (next.deltas.length > 0) {
        held += weight(data);
        for (let i = 0; held > HELD_BYTES && i < stack.length; i++) drop(stack[i]);
        stack.push(next);
      } else contents.release(data);
      if (pace.due) await pace.yield();
    }
  }

  private async resolve(
    entry: EntryNumber,
    type: ObjectType,
    base: Base,
    from: ByteSource,
  ): Promise<ByteSource> {
    const { contents } = this;
    const { pack, limits } = this.job;
    checkLimit(limits, 'deltaDepth', base.depth + 1);
    if (type !== BLOB) checkLimit(limits, 'treeMib', pack.resultSizes[entry]);
    const data = await contents.apply(from, entry);
    pack.baseIds[entry] = base.id;
    const id = Buffer.isBuffer(data)
      ? objectHasher(pack.hash, type, data.length).update(data).digest()
      : await contents.idOf(type, data);
    const isNew = pack.name(entry, id, type);
    await this.collisions?.check(entry, data);
    if (isNew && type !== BLOB) this.links.add(entry, type, data.subarray(0, data.length));
    const isLarge = Math.max(from.length, data.length, pack.sizes[entry]) > MAX_DELTIFIED_BYTES;
    if (isNew && (isLarge || base.exhausted)) await contents.makeWhole(entry, data);
    return data;
  }

  /** Takes the deltas that wait for a named entry. */
  private baseFor(entry: EntryNumber, data: ByteSource | undefined, depth: number): Base {
    const id = this.job.pack.idOf[entry];
    const deltas = this.byId.get(id) ?? [];
    this.byId.delete(id);
    for (let delta = this.lastDeltas[entry]; delta !== NONE; delta = this.earlierDeltas[delta])
      deltas.push(delta);
    return { id, entry, data, deltas, depth };
  }
}

function weight(data: ByteSource | undefined): number {
  return Buffer.isBuffer(data) ? data.length : Math.ceil((data?.length ?? 0) / SPOOL_DISCOUNT);
}

function append<K>(lists: Map<K, EntryNumber[]>, key: K, entry: EntryNumber): void {
  const list = lists.get(key);
  if (list) list.push(entry);
  else lists.set(key, [entry]);
}
