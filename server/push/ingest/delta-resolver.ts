import type { ByteSource } from '../../../shared/bytes.ts';
import { Column } from '../../../shared/column.ts';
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
  /** Linked lists of unresolved deltas: the first on each entry, the first on each id, and the one after each delta. */
  private readonly firstOffsetDeltas: Column;
  private readonly firstRefDeltas: Column;
  private readonly nextDeltas: Column;
  /** The ids that ref deltas name as their bases. */
  private readonly namedBases: Column;
  private readonly collisions: CollisionChecker | undefined;

  constructor(
    private readonly context: IngestContext,
    private readonly loader: ObjectLoader,
    private readonly checker: ObjectChecker,
  ) {
    const { memory } = context.pack;
    this.firstOffsetDeltas = new Column(memory, NONE);
    this.firstRefDeltas = new Column(memory, NONE);
    this.nextDeltas = new Column(memory, NONE);
    this.namedBases = new Column(memory);
    this.collisions = context.limits && new CollisionChecker(context, loader);
  }

  async run(): Promise<void> {
    const { pack, repository, slice } = this.context;
    const { namedBases, firstRefDeltas } = this;
    for (let entry = pack.count - 1; entry >= 0; entry--) {
      if (pack.wasSentWhole(entry)) continue;
      const baseEntry = pack.baseEntries.get(entry);
      const firstDeltas = baseEntry === NONE ? firstRefDeltas : this.firstOffsetDeltas;
      const base = baseEntry === NONE ? pack.baseIds.get(entry) : baseEntry;
      if (baseEntry === NONE && firstDeltas.get(base) === NONE) namedBases.push(base);
      this.nextDeltas.set(entry, firstDeltas.get(base));
      firstDeltas.set(base, entry);
    }

    for (let entry = 0; entry < pack.count; entry++) {
      if (!pack.wasSentWhole(entry)) continue;
      await this.collisions?.check(entry);
      const base = this.baseFor(entry, undefined, 0);
      if (base.deltas.length > 0) await this.descend(base, pack.typeOf(entry));
      if (slice.due) await slice.yield();
    }
    for (let place = namedBases.length - 1; place >= 0; place--) {
      const id = namedBases.get(place);
      const position = firstRefDeltas.get(id) === NONE ? undefined : repository.findRaw(pack.rawId(id), 0);
      if (position === undefined) continue;
      const deltas = this.takeRefDeltas(id).reverse();
      const { data, depth } = await this.loader.loadAt(position);
      for (const delta of deltas) pack.markThin(delta);
      const base = { id, entry: NONE, data, deltas, depth: 0, atMaxDepth: depth >= MAX_THIN_DEPTH };
      await this.descend(base, repository.type(position));
    }
    for (let place = namedBases.length - 1; place >= 0; place--) {
      if (firstRefDeltas.get(namedBases.get(place)) === NONE) continue;
      const base = pack.ids.id(namedBases.get(place));
      const message = `missing object ${base}, which is a delta's base`;
      throw new DhtError('incomplete-history', message, { id: base });
    }
    await this.collisions?.compareWithStored();
  }

  private async descend(root: Base, type: ObjectType): Promise<void> {
    const { loader } = this;
    const { slice, contentBytes } = this.context;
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
        // Bases with unresolved deltas that are dropped here are built again when they are needed.
        for (let i = 0; held > contentBytes / 2 && i < stack.length; i++) drop(stack[i]);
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
    if (type !== BLOB) checkLimit(limits, 'treeMib', pack.resultSizes.get(entry));
    const data = await loader.applyDelta(from, entry);
    pack.baseIds.set(entry, base.id);
    const id = Buffer.isBuffer(data)
      ? objectHasher(pack.hash, type, data.length).update(data).digest()
      : await loader.computeId(type, data);
    const isNew = pack.assignId(entry, id, type);
    await this.collisions?.check(entry, data);
    if (isNew && type !== BLOB) this.checker.add(entry, type, data.subarray(0, data.length));
    const isLarge = Math.max(from.length, data.length, pack.sizes.get(entry)) > MAX_DELTIFIED_BYTES;
    if (isNew && (isLarge || base.atMaxDepth)) await loader.storeWhole(entry, data);
    return data;
  }

  /** Collects the unresolved deltas on an entry whose id is known. */
  private baseFor(entry: EntryNumber, data: ByteSource | undefined, depth: number): Base {
    const id = this.context.pack.idOf.get(entry);
    const deltas = this.listFrom(this.firstOffsetDeltas.get(entry), this.takeRefDeltas(id));
    return { id, entry, data, deltas: deltas.reverse(), depth };
  }

  private takeRefDeltas(id: IdNumber): EntryNumber[] {
    const first = this.namedBases.length > 0 ? this.firstRefDeltas.get(id) : NONE;
    if (first !== NONE) this.firstRefDeltas.set(id, NONE);
    return this.listFrom(first, []);
  }

  private listFrom(first: EntryNumber, list: EntryNumber[]): EntryNumber[] {
    for (let delta = first; delta !== NONE; delta = this.nextDeltas.get(delta)) list.push(delta);
    return list;
  }
}

function weight(data: ByteSource | undefined): number {
  return Buffer.isBuffer(data) ? data.length : Math.ceil((data?.length ?? 0) / SPOOL_DISCOUNT);
}
