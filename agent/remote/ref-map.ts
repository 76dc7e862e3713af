import type { ObjectId } from '../../shared/git/object.ts';
import type { RefName } from '../../shared/git/ref-name.ts';

/** The changes are merged into a new base once they reach this fraction of its size. */
const MERGE_RATIO = 1 / 256;

export interface ClusterRef {
  /** Absent for a symbolic ref. */
  id?: ObjectId;
  peeled?: ObjectId;
  symref?: RefName;
}

/** A deleted ref maps to undefined. */
type RefChanges = ReadonlyMap<RefName, ClusterRef | undefined>;

/** The refs that many versions of a RefMap share. Their order and tips are computed once, on first use. */
class BaseRefs {
  private sorted: RefName[] | undefined;
  private counted: Map<ObjectId, number> | undefined;

  constructor(readonly refs: ReadonlyMap<RefName, ClusterRef>) {}

  /** How many refs name each object. */
  get tips(): ReadonlyMap<ObjectId, number> {
    if (!this.counted) {
      this.counted = new Map();
      for (const ref of this.refs.values()) countTips(this.counted, ref, 1);
    }
    return this.counted;
  }

  withPrefix(prefix: RefName): RefName[] {
    const names = (this.sorted ??= [...this.refs.keys()].sort());
    const start = binarySearch(names, (name) => name >= prefix);
    const end = binarySearch(names, (name) => name > prefix && !name.startsWith(prefix));
    return names.slice(start, end);
  }
}

/**
 * An immutable map of refs. A new version shares a base with the old one and stores only the changes, so that a
 * million review refs do not slow down the prefetch of a branch.
 */
export class RefMap {
  readonly size: number;
  private tipChanges: Map<ObjectId, number> | undefined;

  private constructor(
    private readonly base: BaseRefs,
    private readonly changes: RefChanges,
  ) {
    this.size = base.refs.size;
    for (const [name, ref] of changes) this.size += Number(ref !== undefined) - Number(base.refs.has(name));
  }

  static of(refs: ReadonlyMap<RefName, ClusterRef>): RefMap {
    return new RefMap(new BaseRefs(refs), new Map());
  }

  with(changes: RefChanges): RefMap {
    const { base } = this;
    if (this.changes.size + changes.size < base.refs.size * MERGE_RATIO)
      return new RefMap(base, new Map([...this.changes, ...changes]));
    const refs = new Map(base.refs);
    for (const layer of [this.changes, changes]) {
      for (const [name, ref] of layer) {
        if (ref) refs.set(name, ref);
        else refs.delete(name);
      }
    }
    return RefMap.of(refs);
  }

  get(name: RefName): ClusterRef | undefined {
    return this.changes.has(name) ? this.changes.get(name) : this.base.refs.get(name);
  }

  has(name: RefName): boolean {
    return this.get(name) !== undefined;
  }

  /** The names that start with `prefix`, in Git's order. */
  keys(prefix: RefName = ''): RefName[] {
    const names = this.base.withPrefix(prefix);
    const changed = [...this.changes.keys()].filter((name) => name.startsWith(prefix));
    if (changed.length === 0) return names;
    const kept = names.filter((name) => !this.changes.has(name));
    return kept.concat(changed.filter((name) => this.has(name))).sort();
  }

  *entries(prefix?: RefName): Generator<[RefName, ClusterRef]> {
    for (const name of this.keys(prefix)) yield [name, this.get(name)!];
  }

  [Symbol.iterator](): Generator<[RefName, ClusterRef]> {
    return this.entries();
  }

  /** The names that only one of the two maps has, or that they give different values. */
  differencesFrom(other: RefMap): RefName[] {
    const candidates = new Set([...this.changes.keys(), ...other.changes.keys()]);
    if (this.base !== other.base) {
      const [ours, theirs] = [this.base.refs, other.base.refs];
      for (const [name, ref] of ours) if (theirs.get(name) !== ref) candidates.add(name);
      for (const name of theirs.keys()) if (!ours.has(name)) candidates.add(name);
    }
    return [...candidates].filter((name) => {
      const [ours, theirs] = [this.get(name), other.get(name)];
      return ours?.id !== theirs?.id || ours?.symref !== theirs?.symref;
    });
  }

  /** Whether a ref names the object, directly or through a tag. */
  isTip(id: ObjectId): boolean {
    return (this.base.tips.get(id) ?? 0) + (this.changedTips.get(id) ?? 0) > 0;
  }

  get hasTips(): boolean {
    for (const counts of [this.base.tips, this.changedTips]) {
      for (const id of counts.keys()) if (this.isTip(id)) return true;
    }
    return false;
  }

  tips(): ObjectId[] {
    return [...new Set([...this.base.tips.keys(), ...this.changedTips.keys()])].filter((id) =>
      this.isTip(id),
    );
  }

  private get changedTips(): ReadonlyMap<ObjectId, number> {
    if (!this.tipChanges) {
      this.tipChanges = new Map();
      for (const [name, ref] of this.changes) {
        countTips(this.tipChanges, this.base.refs.get(name), -1);
        countTips(this.tipChanges, ref, 1);
      }
    }
    return this.tipChanges;
  }
}

function countTips(counts: Map<ObjectId, number>, ref: ClusterRef | undefined, by: number): void {
  for (const id of [ref?.id, ref?.peeled]) if (id) counts.set(id, (counts.get(id) ?? 0) + by);
}

/** The index of the first name that satisfies `predicate`, which all later names must satisfy too. */
function binarySearch(names: readonly RefName[], predicate: (name: RefName) => boolean): number {
  let [low, high] = [0, names.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (predicate(names[middle])) high = middle;
    else low = middle + 1;
  }
  return low;
}
