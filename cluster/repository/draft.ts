import { compact, compactionStart } from '../../shared/reftable/compaction.ts';
import { byName } from '../../shared/reftable/merge.ts';
import { Reftable } from '../../shared/reftable/reader.ts';
import type { LogRecord } from '../../shared/reftable/records.ts';
import type { ReftableStack } from '../../shared/reftable/stack.ts';
import { writeReftable } from '../../shared/reftable/writer.ts';
import { namedBlob, type NamedBlob } from '../storage/blobs.ts';
import { withPending } from '../storage/caches.ts';
import type { PackRef } from '../storage/stored-pack.ts';
import type { Workers } from '../worker/workers.ts';
import type { Manifest } from './manifest.ts';
import { RefDraft } from './ref-draft.ts';
import type { Snapshot } from './snapshot.ts';

/** Larger reftables are written and merged in a worker. */
const INLINE_RECORDS = 2000;
const INLINE_TABLE_BYTES = 96 * 1024;

/** The next manifest while a group of changes is applied to it. */
export class Draft {
  readonly refs: RefDraft;
  readonly logs: LogRecord[] = [];
  /** Blobs that must be stored before the manifest names them. */
  readonly pending: NamedBlob[] = [];
  /** Each ref transaction takes the next version as its update index. */
  version: number;
  packs: readonly PackRef[];
  retired: readonly PackRef[];
  protectedRefs: readonly string[];

  constructor(
    readonly base: Snapshot,
    private readonly stack: ReftableStack,
  ) {
    this.refs = new RefDraft(stack);
    ({
      version: this.version,
      packs: this.packs,
      retired: this.retired,
      protectedRefs: this.protectedRefs,
    } = base.manifest);
  }

  /** The new manifest, or undefined if nothing changed. Its reftable is added to `pending`. */
  async seal(workers: Workers): Promise<Manifest | undefined> {
    const { version, packs, retired, protectedRefs } = this;
    const { manifest } = this.base;
    const next = { ...manifest, version, packs, retired, protectedRefs };
    if (version === manifest.version)
      return packs === manifest.packs && protectedRefs === manifest.protectedRefs ? undefined : next;

    let table = await this.newTable(workers);
    const sizes = [...this.stack.tables.map(({ size }) => size), table.bytes.length];
    const start = compactionStart(sizes);
    if (start < manifest.tables.length) {
      const { blobs } = withPending(this.base.storage, [table]);
      const merged =
        sizes.slice(start).reduce((sum, size) => sum + size) > INLINE_TABLE_BYTES
          ? await workers.run('compactTables', [...manifest.tables.slice(start), table.name], { blobs })
          : // Tombstones stay, because they tell subscribers of deletions however long ago.
            compact([...this.stack.tables.slice(start), new Reftable(table.bytes)], {
              dropTombstones: false,
            });
      table = namedBlob('ref', merged);
    }
    this.pending.push(table);
    return { ...next, tables: [...manifest.tables.slice(0, start), table.name] };
  }

  private async newTable(workers: Workers): Promise<NamedBlob> {
    const contents = {
      hash: this.base.hash,
      minUpdateIndex: this.base.manifest.version + 1,
      maxUpdateIndex: this.version,
      refs: [...this.refs.records.values()].sort(byName),
      logs: this.logs.sort((a, b) => byName(a, b) || b.updateIndex - a.updateIndex),
    };
    const large = contents.logs.length > INLINE_RECORDS;
    return namedBlob(
      'ref',
      large ? await workers.run('writeTable', contents, this.base.storage) : writeReftable(contents),
    );
  }
}
