import { hashAlgorithm } from '../../shared/git/object.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import { compact, compactionStart } from '../../shared/reftable/compaction.ts';
import { byName } from '../../shared/reftable/merge.ts';
import { Reftable } from '../../shared/reftable/reader.ts';
import type { LogRecord, RefRecord, RefValue } from '../../shared/reftable/records.ts';
import type { ReftableStack } from '../../shared/reftable/stack.ts';
import { writeReftable, type TableContents } from '../../shared/reftable/writer.ts';
import { MIB } from '../limits.ts';
import { loadStack, withPending, type Storage } from '../odb/caches.ts';
import { namedFile, type NamedFile } from '../odb/stored-files.ts';
import type { PackRef } from '../odb/stored-pack.ts';
import { defineTask, type TaskContext } from '../worker/task.ts';
import type { Workers } from '../worker/workers.ts';
import type { Manifest } from './manifest.ts';
import type { Snapshot } from './snapshot.ts';

/** Larger reftables are written and merged in a worker. */
const INLINE_RECORDS = 2000;
const INLINE_TABLE_BYTES = 96 * 1024;
/** A commit waits for these jobs, so they reserve too little to queue behind large ones. */
const TABLE_JOB_BYTES = 4 * MIB;

export const writeTableTask = defineTask('writeTable', (table: TableContents) =>
  Promise.resolve(writeReftable({ ...table, hash: hashAlgorithm(table.hash.name) })),
);

export const compactTablesTask = defineTask(
  'compactTables',
  async (names: string[], { storage }: TaskContext<Storage>) =>
    compact((await loadStack(storage, names)).tables),
);

/** The fields of the manifest that a change may set directly. */
const FIELDS = [
  'version',
  'packs',
  'retired',
  'protectedRefs',
  'acceptedObjects',
  'maxFileBytes',
  'restrictions',
  'pushChecks',
  'sweepEpoch',
  'fencedEpoch',
  'gcEpoch',
  'oldestCursor',
  'upstream',
  'home',
  'term',
  'pinned',
  'movingTo',
  'movingTerm',
  'homeRevision',
] as const;
type Fields = Pick<Manifest, (typeof FIELDS)[number]>;

function fieldsOf(source: Fields): Fields {
  return Object.fromEntries(FIELDS.map((field) => [field, source[field]])) as Fields;
}

/** The next manifest, while the commit queue applies a group of changes to it. It lasts for one attempt to swap. */
export class Draft {
  readonly refs: RefDraft;
  readonly logs: LogRecord[] = [];
  /** Files that must be stored before the manifest names them. */
  readonly pending: NamedFile[] = [];
  /** Each ref transaction takes the next version as its update index. */
  version!: number;
  packs!: readonly PackRef[];
  retired!: readonly PackRef[];
  protectedRefs!: readonly string[];
  acceptedObjects!: readonly string[];
  maxFileBytes!: number;
  restrictions!: Manifest['restrictions'];
  pushChecks!: readonly string[];
  sweepEpoch!: number;
  fencedEpoch!: number;
  gcEpoch!: number;
  oldestCursor!: number;
  upstream!: string;
  home!: string;
  term!: number;
  pinned!: readonly string[];
  movingTo!: string;
  movingTerm!: number;
  homeRevision!: number;
  /** The committed tables, oldest first. Whoever replaces them must raise the version. */
  stack: readonly { name: string; table: Reftable }[];

  constructor(
    readonly base: Snapshot,
    stack: ReftableStack,
  ) {
    this.refs = new RefDraft(stack);
    this.stack = stack.tables.map((table, at) => ({ name: base.manifest.tables[at], table }));
    Object.assign(this, fieldsOf(base.manifest));
  }

  /** Returns the new manifest, or undefined if nothing changed. Its reftable is added to `pending`. */
  async finish(workers: Workers): Promise<Manifest | undefined> {
    const { manifest, storage } = this.base;
    if (FIELDS.every((field) => this[field] === manifest[field])) return undefined;
    const next = { ...manifest, ...fieldsOf(this) };
    if (this.version === manifest.version) return next;

    let table = await this.newTable(workers);
    const names = this.stack.map(({ name }) => name);
    const tables = this.stack.map((each) => each.table);
    const sizes = [...tables.map(({ size }) => size), table.bytes.length];
    const start = compactionStart(sizes);
    if (start < names.length) {
      const files = withPending(storage, [...this.pending, table]).files;
      const merged =
        sizes.slice(start).reduce((sum, size) => sum + size) > INLINE_TABLE_BYTES
          ? await workers.run(compactTablesTask, [...names.slice(start), table.name], {
              files,
              bytes: TABLE_JOB_BYTES,
            })
          : compact([...tables.slice(start), new Reftable(table.bytes)]);
      table = namedFile('ref', merged);
    }
    this.pending.push(table);
    return { ...next, tables: [...names.slice(0, start), table.name] };
  }

  private async newTable(workers: Workers): Promise<NamedFile> {
    const contents = {
      hash: this.base.hash,
      minUpdateIndex: this.base.manifest.version + 1,
      maxUpdateIndex: this.version,
      refs: [...this.refs.records.values()].sort(byName),
      logs: this.logs.sort((a, b) => byName(a, b) || b.updateIndex - a.updateIndex),
    };
    const large = contents.logs.length > INLINE_RECORDS;
    const io = { files: this.base.storage.files, bytes: TABLE_JOB_BYTES };
    return namedFile(
      'ref',
      large ? await workers.run(writeTableTask, contents, io) : writeReftable(contents),
    );
  }
}

/** The refs of a `Draft`: a reftable stack with the uncommitted changes on top. */
class RefDraft {
  readonly records = new Map<RefName, RefRecord>();
  /** The names that have been written, by each directory that they are in. */
  private readonly below = new Map<RefName, Set<RefName>>();

  constructor(private readonly stack: ReftableStack) {}

  record(name: RefName): RefRecord | undefined {
    return this.records.get(name) ?? this.stack.get(name);
  }

  get(name: RefName): RefValue | undefined {
    const value = this.record(name)?.value;
    return value?.kind === 'deleted' ? undefined : value;
  }

  /** Whether a ref other than HEAD still has the value that it got in `version`. */
  hasRefFrom(version: number): boolean {
    for (const records of [this.records.values(), this.stack.scan('refs/')])
      for (const { name, updateIndex } of records)
        if (updateIndex === version && name !== 'HEAD') return true;
    return false;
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
