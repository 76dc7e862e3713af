import type { RootDatabase } from 'lmdb';
import { DhtError } from '../../../shared/errors.ts';
import type { Entry, Transaction } from '../metadata-store.ts';

export const LAYOUT = 1;
/** How many revisions the change log keeps. A watcher that falls further behind assumes a change. */
export const KEPT_CHANGES = 256;

const LAYOUT_KEY = Buffer.from('v');
const REVISION_KEY = Buffer.from('r');
const NO_LEASE = '0000000000000000';

/**
 * The records of the metadata store, in one LMDB database so that a swap touches few pages. Numbers are
 * 8 bytes, big-endian. A lease id is 16 hex digits, all zero for none.
 *
 *     v              the layout version, in decimal
 *     r              the latest revision
 *     e KEY          revision, lease id, value
 *     c REVISION     the keys that it wrote, as a JSON array
 *     l LEASE        when it was last renewed and its time to live, in milliseconds
 *     o LEASE KEY    empty: the lease owns the key
 *
 * Methods that write must run inside a write transaction.
 */
export class LmdbTables {
  constructor(private readonly db: RootDatabase<Buffer, Buffer>) {}

  /** Records the layout version if the store is new. Returns the version that is recorded. */
  initialize(): string {
    if (!this.db.doesExist(LAYOUT_KEY)) this.db.putSync(LAYOUT_KEY, Buffer.from(String(LAYOUT)));
    return String(this.db.getBinary(LAYOUT_KEY));
  }

  revision(): number {
    const record = this.db.getBinary(REVISION_KEY);
    return record ? readNumber(record, 0) : 0;
  }

  entry(key: string): Entry | undefined {
    const record = this.db.getBinary(Buffer.from(`e${key}`));
    return record && toEntry(key, record);
  }

  /** Returns the entry, unless it is absent or belongs to a lease, which may have expired. */
  unleasedEntry(key: string): Entry | undefined {
    const record = this.db.getBinary(Buffer.from(`e${key}`));
    return record?.toString('latin1', 8, 8 + NO_LEASE.length) === NO_LEASE ? toEntry(key, record) : undefined;
  }

  entries(prefix: string, limit?: number): Entry[] {
    return this.range(`e${prefix}`, limit).map(({ key, value }) => toEntry(key.slice(1), value));
  }

  /** The keys written after `revision`, or undefined if the log no longer reaches back to it. */
  changesSince(revision: number): Set<string> | undefined {
    const keys = new Set<string>();
    for (let at = this.revision(); at > revision; at--) {
      const record = this.db.getBinary(changeKey(at));
      if (!record) return undefined;
      for (const key of JSON.parse(record.toString()) as string[]) keys.add(key);
    }
    return keys;
  }

  apply({ expect, put = [], delete: deletions = [] }: Transaction): number | undefined {
    if (expect.some(({ key, revision }) => (this.entry(key)?.revision ?? 0) !== revision)) return undefined;
    for (const { lease } of put) {
      if (lease && !this.hasLease(lease.id)) throw new DhtError('lease-ended', `lease ${lease.id} has ended`);
    }
    const revision = this.revision() + 1;
    const written = deletions.filter((key) => this.remove(key));
    for (const { key, value, lease } of put) {
      this.remove(key);
      const record = Buffer.concat([numbers(revision), Buffer.from(lease?.id ?? NO_LEASE), value]);
      this.db.putSync(Buffer.from(`e${key}`), record);
      if (lease) this.db.putSync(Buffer.from(`o${lease.id}${key}`), Buffer.alloc(0));
      written.push(key);
    }
    if (written.length === 0) return revision - 1;
    this.db.putSync(REVISION_KEY, numbers(revision));
    this.db.putSync(changeKey(revision), Buffer.from(JSON.stringify(written)));
    if (revision > KEPT_CHANGES) this.db.removeSync(changeKey(revision - KEPT_CHANGES));
    return revision;
  }

  hasLease(id: string): boolean {
    return this.db.doesExist(Buffer.from(`l${id}`));
  }

  putLease(id: string, ttlMs: number): void {
    this.db.putSync(Buffer.from(`l${id}`), numbers(Date.now(), ttlMs));
  }

  endLease(id: string): void {
    this.db.removeSync(Buffer.from(`l${id}`));
    this.apply({ expect: [], delete: this.range(`o${id}`).map(({ key }) => key.slice(1 + id.length)) });
  }

  /** A lease that was renewed far in the future is expired too. Otherwise, setting the clock back would prolong it. */
  expiredLeases(): string[] {
    return this.range('l')
      .filter(({ value }) => Math.abs(Date.now() - readNumber(value, 0)) >= readNumber(value, 8))
      .map(({ key }) => key.slice(1));
  }

  private remove(key: string): boolean {
    const lease = this.db.getBinary(Buffer.from(`e${key}`))?.toString('latin1', 8, 24);
    if (lease === undefined) return false;
    if (lease !== NO_LEASE) this.db.removeSync(Buffer.from(`o${lease}${key}`));
    this.db.removeSync(Buffer.from(`e${key}`));
    return true;
  }

  private range(prefix: string, limit?: number): { key: string; value: Buffer }[] {
    const start = Buffer.from(prefix);
    // UTF-8 never holds the byte 0xff.
    const end = Buffer.concat([start, Buffer.of(0xff)]);
    return Array.from(this.db.getRange({ start, end, limit }), ({ key, value }) => ({
      key: key.toString(),
      value,
    }));
  }
}

function toEntry(key: string, record: Buffer): Entry {
  return { key, value: record.subarray(24), revision: readNumber(record, 0) };
}

function changeKey(revision: number): Buffer {
  return Buffer.concat([Buffer.from('c'), numbers(revision)]);
}

function numbers(...values: number[]): Buffer {
  const bytes = Buffer.alloc(8 * values.length);
  values.forEach((value, index) => bytes.writeBigUInt64BE(BigInt(value), 8 * index));
  return bytes;
}

function readNumber(bytes: Buffer, offset: number): number {
  return Number(bytes.readBigUInt64BE(offset));
}
