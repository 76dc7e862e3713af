import { DhtError } from '../../shared/errors.ts';
import { BLOB, objectHasher, type ObjectType } from '../../shared/git/object.ts';
import type { Pace } from '../../shared/pace.ts';
import { applyDelta, decodeDeltaHeader } from '../../shared/pack/delta.ts';
import type { ObjectDatabase } from '../storage/object-database.ts';
import { MAX_OBJECT_BYTES } from '../storage/object-reader.ts';
import type { Budget } from '../worker/budget.ts';
import type { Links } from './links.ts';
import { NONE, type EntryNumber, type IdNumber, type PushedPack } from './pushed-pack.ts';

/** Each push may add a delta to a chain. Past this depth the next version is stored whole. */
const MAX_THIN_DEPTH = 50;
/** Bases that wait for more of their deltas are dropped beyond this, and made again when needed. */
const HELD_BYTES = 96 * 1024 * 1024;

export interface Resolution {
  pack: PushedPack;
  links: Links;
  repository: ObjectDatabase;
  budget: Budget;
  pace: Pace;
}

interface Base {
  id: IdNumber;
  /** NONE for an object of the repository. */
  entry: EntryNumber;
  data: Buffer | undefined;
  deltas: EntryNumber[];
}

/** Names every delta of a scanned pack, going depth first from each base without recursion. */
export class DeltaResolver {
  private readonly byEntry = new Map<EntryNumber, EntryNumber[]>();
  private readonly byId = new Map<IdNumber, EntryNumber[]>();

  constructor(private readonly job: Resolution) {}

  async run(): Promise<void> {
    const { pack, repository } = this.job;
    const whole: EntryNumber[] = [];
    for (let entry = 0; entry < pack.count; entry++) {
      if (pack.baseEntries[entry] !== NONE) append(this.byEntry, pack.baseEntries[entry], entry);
      else if (pack.baseIds[entry] !== NONE) append(this.byId, pack.baseIds[entry], entry);
      else whole.push(entry);
    }
    for (const entry of whole) {
      const base = this.baseFor(entry, undefined);
      if (base.deltas.length > 0) await this.descend(base, pack.types[entry] as ObjectType);
    }
    for (const [id, deltas] of this.byId) {
      const position = repository.findRaw(pack.rawId(id), 0);
      if (position === undefined) continue;
      this.byId.delete(id);
      this.job.budget.spend(await repository.reader.size(position));
      const { type, data, depth } = await repository.reader.read(position);
      for (const delta of deltas) {
        pack.thin.add(delta);
        if (depth >= MAX_THIN_DEPTH) pack.rebuilt.add(delta);
      }
      await this.descend({ id, entry: NONE, data, deltas }, type);
    }
    for (const id of this.byId.keys()) {
      throw new DhtError('MISSING_OBJECT', `missing object ${pack.ids.id(id)}, which is a delta's base`);
    }
  }

  /** The content of an entry that is whole or resolved, made from the start of its chain. */
  async content(entry: EntryNumber): Promise<Buffer> {
    const { pack, pace } = this.job;
    const chain = [entry];
    for (let base = pack.baseOf(entry); base !== NONE; base = pack.baseOf(base)) chain.push(base);
    const root = chain[chain.length - 1];
    let data = pack.thin.has(root) ? await this.stored(pack.baseIds[root]) : this.whole(chain.pop()!);
    for (const delta of chain.reverse()) {
      data = this.apply(data, delta);
      if (pace.due) await pace.rest();
    }
    return data;
  }

  private async descend(root: Base, type: ObjectType): Promise<void> {
    const { pack, links, pace } = this.job;
    const stack = [root];
    let held = root.data?.length ?? 0;
    for (let base = stack.at(-1); base; base = stack.at(-1)) {
      if (!base.data) {
        base.data = await (base.entry === NONE ? this.stored(base.id) : this.content(base.entry));
        held += base.data.length;
      }
      const entry = base.deltas.pop()!;
      const data = this.apply(base.data, entry);
      pack.baseIds[entry] = base.id;
      const id = objectHasher(pack.hash, type, data.length).update(data).digest();
      if (pack.name(entry, id, type) && type !== BLOB) links.add(entry, type, data);
      if (base.deltas.length === 0) held -= stack.pop()!.data!.length;

      const next = this.baseFor(entry, data);
      if (next.deltas.length > 0) {
        held += data.length;
        for (let i = 0; held > HELD_BYTES && i < stack.length; i++) {
          held -= stack[i].data?.length ?? 0;
          stack[i].data = undefined;
        }
        stack.push(next);
      }
      if (pace.due) await pace.rest();
    }
  }

  /** Takes the deltas that wait for a named entry. */
  private baseFor(entry: EntryNumber, data: Buffer | undefined): Base {
    const id = this.job.pack.idOf[entry];
    const deltas = (this.byEntry.get(entry) ?? []).concat(this.byId.get(id) ?? []);
    this.byId.delete(id);
    return { id, entry, data, deltas };
  }

  private apply(base: Buffer, entry: EntryNumber): Buffer {
    const delta = this.job.pack.inflate(entry);
    this.job.budget.spend(decodeDeltaHeader(delta).resultSize);
    return applyDelta(base, delta, MAX_OBJECT_BYTES);
  }

  private whole(entry: EntryNumber): Buffer {
    const size = this.job.pack.sizes[entry];
    if (size <= MAX_OBJECT_BYTES) return this.job.pack.inflate(entry);
    throw new DhtError('LIMIT', `a delta's base has ${size} bytes, and the limit is ${MAX_OBJECT_BYTES}`);
  }

  private async stored(id: IdNumber): Promise<Buffer> {
    const { pack, repository } = this.job;
    return (await repository.reader.read(repository.locate(pack.rawId(id), 0))).data;
  }
}

function append<K>(lists: Map<K, EntryNumber[]>, key: K, entry: EntryNumber): void {
  const list = lists.get(key);
  if (list) list.push(entry);
  else lists.set(key, [entry]);
}
