import { randomBytes } from 'node:crypto';
import { DhtError } from '../../../shared/errors.ts';
import { fixedEngine } from '../engine.ts';
import { Leases } from '../leases.ts';
import {
  checkMetadataKey,
  checkTimeToLive,
  checkTransaction,
  Listeners,
  MAX_KEY_BYTES,
  type Entry,
  type Lease,
  type Listener,
  type MetadataStore,
  type Transaction,
  type Watch,
} from '../metadata-store.ts';
import { LmdbEnvironment } from './environment.ts';
import type { LmdbTables } from './tables.ts';

/** How often a store with watchers looks for other processes' commits. One read serves all keys. */
const POLL_MS = 50;

/** The embedded metadata store, usable from `open` until `close`. Processes on one machine may share its directory. */
export class LmdbMetadataStore implements MetadataStore {
  readonly engine = fixedEngine('lmdb', 1);
  private readonly watchers = new Listeners();
  private readonly leases = new Leases();
  private readonly writes = new Set<Promise<unknown>>();
  /** The revision up to which the watchers have been notified. */
  private notifiedRevision = 0;
  private poller: NodeJS.Timeout | undefined;
  private polling = false;
  private closed: Promise<void> | undefined;

  private constructor(private readonly environment: LmdbEnvironment) {
    environment.committed.add(this.notify);
  }

  static async open(directory: string): Promise<LmdbMetadataStore> {
    return new LmdbMetadataStore(await LmdbEnvironment.acquire(directory));
  }

  async get(key: string): Promise<Entry | undefined> {
    checkMetadataKey(key);
    this.checkOpen();
    // Every request reads a manifest, and looking for expired leases would take longer than that.
    return (
      this.environment.read((tables) => tables.unleasedEntry(key)) ?? this.read((tables) => tables.entry(key))
    );
  }

  /** Yields one snapshot, so a slow consumer holds no LMDB reader open. */
  async *scan(prefix: string, limit?: number): AsyncGenerator<Entry> {
    if (Buffer.byteLength(prefix) <= MAX_KEY_BYTES)
      yield* await this.read((tables) => tables.entries(prefix, limit));
  }

  async transact(transaction: Transaction): Promise<number | undefined> {
    checkTransaction(transaction);
    return this.write((tables) => tables.apply(transaction));
  }

  async watch(key: string, changed: Listener): Promise<Watch> {
    checkMetadataKey(key);
    const remove = await this.read((tables) => {
      if (this.watchers.isEmpty) this.notifiedRevision = tables.revision();
      this.poller ??= setInterval(() => this.poll(), POLL_MS).unref();
      return this.watchers.add(key, changed);
    });
    return { close: () => Promise.resolve(this.unwatch(remove)) };
  }

  async lease(ttlSeconds: number): Promise<Lease> {
    checkTimeToLive(ttlSeconds);
    const [id, ttlMs] = [randomBytes(8).toString('hex'), ttlSeconds * 1000];
    const extend = (tables: LmdbTables): number => {
      const now = performance.now();
      tables.putLease(id, ttlMs);
      return now;
    };
    return this.leases.hold({
      id,
      ttlMs,
      grantedAt: await this.write(extend),
      renew: (ended) =>
        this.write((tables) => (!ended.aborted && tables.hasLease(id) ? extend(tables) : undefined)),
      revoke: () => this.write((tables) => tables.endLease(id)),
    });
  }

  /** Revokes this store's leases and waits for its writes. */
  close(): Promise<void> {
    return (this.closed ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    this.watchers.clear();
    clearInterval(this.poller);
    this.environment.committed.delete(this.notify);
    await Promise.allSettled([...this.writes, this.leases.revokeAll()]);
    await this.environment.release();
  }

  /** Each read and write first ends the leases that have expired, so their keys are never seen. */
  private async read<T>(reader: (tables: LmdbTables) => T): Promise<T> {
    this.checkOpen();
    if (this.environment.read((tables) => tables.expiredLeases()).length > 0) {
      // A full disk must not stop reads. The leases then last until a write succeeds.
      await this.write(() => {}).catch(() => {});
      this.checkOpen();
    }
    return this.environment.read(reader);
  }

  private async write<T>(writer: (tables: LmdbTables) => T): Promise<T> {
    this.checkOpen();
    const write = this.environment.write((tables) => {
      for (const id of tables.expiredLeases()) tables.endLease(id);
      return writer(tables);
    });
    this.writes.add(write);
    return write.finally(() => this.writes.delete(write));
  }

  private checkOpen(): void {
    if (this.closed) throw new DhtError('store-unavailable', 'the metadata store is closed');
  }

  private unwatch(remove: () => void): void {
    remove();
    if (!this.watchers.isEmpty) return;
    clearInterval(this.poller);
    this.poller = undefined;
  }

  private poll(): void {
    if (this.polling) return;
    this.polling = true;
    // If this poll fails, the next one finds the same changes.
    void this.read(this.notify)
      .catch(() => {})
      .finally(() => (this.polling = false));
  }

  private readonly notify = (): void => {
    if (this.watchers.isEmpty) return;
    const { keys, revision } = this.environment.read((tables) => ({
      keys: tables.changesSince(this.notifiedRevision),
      revision: tables.revision(),
    }));
    this.notifiedRevision = revision;
    if (keys) for (const key of keys) this.watchers.notify(key);
    else this.watchers.notifyAll();
  };
}
