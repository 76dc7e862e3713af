import type { RefName } from '../../shared/git/ref-name.ts';
import type { RefRecord, RefValue } from '../../shared/reftable/records.ts';
import type { ReftableStack } from '../../shared/reftable/stack.ts';

/** The refs of a `Draft`: a reftable stack with the uncommitted changes on top. */
export class RefDraft {
  readonly records = new Map<RefName, RefRecord>();
  /** The names that have been written, by each directory that they are in. */
  private readonly below = new Map<RefName, Set<RefName>>();

  constructor(private readonly stack: ReftableStack) {}

  get(name: RefName): RefValue | undefined {
    const value = (this.records.get(name) ?? this.stack.get(name))?.value;
    return value?.kind === 'deleted' ? undefined : value;
  }

  /** Finds a ref that cannot exist beside `name`, because one would be the other's directory in a clone. */
  conflictWith(name: RefName): RefName | undefined {
    const above = directoriesOf(name).find((directory) => this.get(directory));
    if (above) return above;
    for (const written of this.below.get(name) ?? []) if (this.get(written)) return written;
    for (const stored of this.stack.scan(`${name}/`)) if (!this.records.has(stored.name)) return stored.name;
    return undefined;
  }

  /** Returns a function that undoes the change. */
  set(record: RefRecord): () => void {
    const { name } = record;
    const before = this.records.get(name);
    this.records.set(name, record);
    for (const directory of directoriesOf(name)) {
      this.below.set(directory, (this.below.get(directory) ?? new Set<RefName>()).add(name));
    }
    return () => void (before ? this.records.set(name, before) : this.records.delete(name));
  }
}

/** The directories that could be refs: `refs/heads/a/b/c` gives `refs/heads/a` and `refs/heads/a/b`. */
function directoriesOf(name: RefName): RefName[] {
  const parts = name.split('/');
  return parts.slice(3).map((_, depth) => parts.slice(0, depth + 3).join('/'));
}
