import { compact, compactionStart } from '../../shared/reftable/compaction.ts';
import { byName } from '../../shared/reftable/merge.ts';
import { Reftable } from '../../shared/reftable/reader.ts';
import type { LogRecord } from '../../shared/reftable/records.ts';
import type { ReftableStack } from '../../shared/reftable/stack.ts';
import { writeReftable } from '../../shared/reftable/writer.ts';
import { namedFile, type NamedFile } from '../odb/stored-files.ts';
import { withPending } from '../odb/caches.ts';
import type { PackRef } from '../odb/stored-pack.ts';
import type { Workers } from '../worker/workers.ts';
import type { Manifest } from './manifest.ts';
import { RefDraft } from './ref-draft.ts';
import type { Snapshot } from './snapshot.ts';

/** Larger reftables are written and merged in a worker. */
const INLINE_RECORDS = 2000;
const INLINE_TABLE_BYTES = 96 * 1024;

/** What a change may set directly. */
const FIELDS = [
  'version',
  'packs',
  'retired',
  'protectedRefs',
  'sweep',
  'swept',
  'collections',
  'horizon',
  'upstream',
] as const;
type Fields = Pick<Manifest, (typeof FIELDS)[number]>;

function fieldsOf(source: Fields): Fields {
  return Object.fromEntries(FIELDS.map((field) => [field, source[field]])) as Fields;
}

/** The next manifest while a group of changes is applied to it. */
export class Draft {
  readonly refs: RefDraft;
  readonly logs: LogRecord[] = [];
  /** Blobs that must be stored before the manifest names them. */
  readonly pending: NamedFile[] = [];
  /** Each ref transaction takes the next version as its update index. */
  version!: number;
  packs!: readonly PackRef[];
  retired!: readonly PackRef[];
  protectedRefs!: readonly string[];
  sweep!: number;
  swept!: number;
  collections!: number;
  horizon!: number;
  upstream!: string;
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

  /** The new manifest, or undefined if nothing changed. Its reftable is added to `pending`. */
  async seal(workers: Workers): Promise<Manifest | undefined> {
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
      const { blobs } = withPending(storage, [...this.pending, table]);
      const merged =
        sizes.slice(start).reduce((sum, size) => sum + size) > INLINE_TABLE_BYTES
          ? await workers.run('compactTables', [...names.slice(start), table.name], { blobs })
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
    return namedFile(
      'ref',
      large ? await workers.run('writeTable', contents, this.base.storage) : writeReftable(contents),
    );
  }
}
