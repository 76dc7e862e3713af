import type { ByteSource } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { BLOB, objectHasher, type ObjectType } from '../../../shared/git/object.ts';
import { checkLimit, MIB } from '../../limits.ts';
import { CollisionChecker } from './collision-checker.ts';
import type { ObjectChecker } from './object-checker.ts';
import type { IngestContext, ObjectLoader } from './object-loader.ts';
import { NONE, type EntryNumber, type IdNumber } from './pushed-pack.ts';

/** Each push may add a delta to a chain. Past this depth the next version is stored whole. */
const MAX_THIN_DEPTH = 50;
/** Nothing larger is stored as a delta or as the base of one, so no reader has to hold it in memory. */
const MAX_DELTIFIED_BYTES = 64 * MIB;
/** Beyond this many bytes, bases with unresolved deltas are dropped, and built again when they are needed. */
const HELD_BYTES = 96 * MIB;
/** How many bytes in a spool count as one in memory. */
const SPOOL_DISCOUNT = 32;

interface Base {
  id: IdNumber;
  /** It is NONE for an object of the repository. */
  entry: EntryNumber;
  data: ByteSource | undefined;
  deltas: EntryNumber[];
  /** How many of the pack's deltas lead to it. */
  depth: number;
  /** Its stored delta chain has reached MAX_THIN_DEPTH, so its deltas are stored whole. */
  atMaxDepth?: boolean;
}

/** Computes the id of every delta of a scanned pack, depth first from each base and without recursion. It runs once. */
export class DeltaResolver {
  /** Linked lists of the offset deltas on each entry: its last delta, and for each delta the one before it. */
  private readonly lastDeltas: Int32Array;
  private readonly earlierDeltas: Int32Array;
  private readonly refDeltas = new Map<IdNumber, EntryNumber[]>();
  private readonly collisions: CollisionChecker | undefined;

  constructor(
    private readonly context: IngestContext,
    private readonly loader: ObjectLoader,
    private readonly checker: ObjectChecker,
  ) {
    this.lastDeltas = new Int32Array(context.pack.count).fill(NONE);
    this.earlierDeltas = new Int32Array(context.pack.count);
    this.collisions = context.limits && new CollisionChecker(context, loader);
  }

  async run(): Promise<void> {
    const { pack, repository, slice } = this.context;
    const whole: EntryNumber[] = [];
    for (let entry = 0; entry < pack.count; entry++) {
      const base = pack.baseEntries[entry];
      const baseId = pack.baseIds[entry];
      if (base !== NONE) {
        this.earlierDeltas[entry] = this.lastDeltas[base];
        this.lastDeltas[base] = entry;
      } else if (baseId === NONE) whole.push(entry);
      else if (this.refDeltas.has(baseId)) this.refDeltas.get(baseId)!.push(entry);
      else this.refDeltas.set(baseId, [entry]);
    }
    for (const entry of whole) {
      await this.collisions?.check(entry);
      const base = this.baseFor(entry, undefined, 0);
      if (base.deltas.length > 0) await this.descend(base, pack.types[entry] as ObjectType);
      if (slice.due) await slice.yield();
    }
    for (const [id, deltas] of this.refDeltas) {
      const position = repository.findRaw(pack.rawId(id), 0);
      if (position === undefined) continue;
      this.refDeltas.delete(id);
      const { data, depth } = await this.loader.loadAt(position);
      for (const delta of deltas) pack.thin.add(delta);
      const base = { id, entry: NONE, data, deltas, depth: 0, atMaxDepth: depth >= MAX_THIN_DEPTH };
      await this.descend(base, repository.type(position));
    }
    for (const id of this.refDeltas.keys()) {
      const base = pack.ids.id(id);
      const message = `missing object ${base}, which is a delta's base`;
      throw new DhtError('incomplete-history', message, { id: base });
    }
  }

  private async descend(root: Base, type: ObjectType): Promise<void> {
    const { loader } = this;
    const { slice } = this.context;
    const stack = [root];
    let held = weight(root.data);
    const drop = (base: Base): void => {
      held -= weight(base.data);
      loader.release(base.data);
      base.data = undefined;
    };
    for (let base = stack.at(-1); base; base = stack.at(-1)) {
      if (!base.data) {
        base.data = await (base.entry === NONE ? loader.loadStored(base.id) : loader.loadEntry(base.entry));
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
      } else loader.release(data);
      if (slice.due) await slice.yield();
    }
  }

  private async resolve(
    entry: EntryNumber,
    type: ObjectType,
    base: Base,
    from: ByteSource,
  ): Promise<ByteSource> {
    const { loader } = this;
    const { pack, limits } = this.context;
    checkLimit(limits, 'deltaDepth', base.depth + 1);
    if (type !== BLOB) checkLimit(limits, 'treeMib', pack.resultSizes[entry]);
    const data = await loader.applyDelta(from, entry);
    pack.baseIds[entry] = base.id;
    const id = Buffer.isBuffer(data)
      ? objectHasher(pack.hash, type, data.length).update(data).digest()
      : await loader.computeId(type, data);
    const isNew = pack.assignId(entry, id, type);
    await this.collisions?.check(entry, data);
    if (isNew && type !== BLOB) this.checker.add(entry, type, data.subarray(0, data.length));
    const isLarge = Math.max(from.length, data.length, pack.sizes[entry]) > MAX_DELTIFIED_BYTES;
    if (isNew && (isLarge || base.atMaxDepth)) await loader.storeWhole(entry, data);
    return data;
  }

  /** Collects the unresolved deltas on an entry whose id is known. */
  private baseFor(entry: EntryNumber, data: ByteSource | undefined, depth: number): Base {
    const id = this.context.pack.idOf[entry];
    const deltas = this.refDeltas.get(id) ?? [];
    this.refDeltas.delete(id);
    for (let delta = this.lastDeltas[entry]; delta !== NONE; delta = this.earlierDeltas[delta])
      deltas.push(delta);
    return { id, entry, data, deltas, depth };
  }
}

function weight(data: ByteSource | undefined): number {
  return Buffer.isBuffer(data) ? data.length : Math.ceil((data?.length ?? 0) / SPOOL_DISCOUNT);
}
