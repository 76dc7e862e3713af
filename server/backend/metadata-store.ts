import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Engine } from './engine.ts';

/** A value, and the store-wide revision of the transaction that last wrote it. */
export interface Entry {
  key: string;
  value: Buffer;
  revision: number;
}

/** An atomic compare-and-swap of several keys. */
export interface Transaction {
  /** Each key must be at this revision. 0 means it must be absent. */
  expect: { key: string; revision: number }[];
  /** A key put under a lease is deleted when the lease ends. */
  put?: { key: string; value: Uint8Array; lease?: Lease }[];
  delete?: string[];
}

export type Listener = (key: string) => void;

export interface Watch {
  close(): Promise<void>;
}

/** The store renews a lease until it is revoked or the process that holds it dies. */
export interface Lease {
  readonly id: string;
  /** Aborted once the lease has ended, for whatever reason. */
  readonly ended: AbortSignal;
  revoke(): Promise<void>;
}

/** A linearizable key-value store for small records. Keys are text, ordered by their UTF-8 bytes. */
export interface MetadataStore {
  readonly engine: Engine;

  get(key: string): Promise<Entry | undefined>;

  /** Lists the entries whose keys start with `prefix`, in key order. With a positive `limit`, it reads only so many. */
  scan(prefix: string, limit?: number): AsyncIterable<Entry>;

  /**
   * Resolves to the new revision once it is durable, or to undefined if an expectation failed.
   * After a rejection the outcome is unknown, and only a read can tell.
   */
  transact(transaction: Transaction): Promise<number | undefined>;

  /**
   * Calls `changed` after each later write or deletion of `key`, by any process. Calls may be merged
   * or spurious and carry no value: the listener reads the key. A key that ends in `/` stands for the keys
   * directly under it. `changed` is given the key that was written, or `key` itself if that is not known.
   */
  watch(key: string, changed: Listener): Promise<Watch>;

  /** Grants a lease that ends at most `ttlSeconds` after its holder stops renewing it. */
  lease(ttlSeconds: number): Promise<Lease>;

  close(): Promise<void>;
}

export const MAX_KEY_BYTES = 1900;
/** Many keys are changed in batches of this size, which is far below what etcd allows in a transaction. */
export const KEYS_PER_TRANSACTION = 32;

/** Refuses a key that any engine could not store, so that all engines accept the same keys. */
export function checkMetadataKey(key: string): void {
  if (key !== '' && Buffer.byteLength(key) <= MAX_KEY_BYTES && !/\p{Surrogate}/u.test(key)) return;
  const message = `"${printable(key.slice(0, 80))}" is not a metadata key: use 1 to ${MAX_KEY_BYTES} bytes of UTF-8`;
  throw new DhtError('invalid-store-request', message, { limit: MAX_KEY_BYTES });
}

export function checkTransaction(transaction: Transaction): void {
  for (const { key } of transaction.expect) checkMetadataKey(key);
  const written = new Set<string>();
  for (const key of [...(transaction.put ?? []).map((put) => put.key), ...(transaction.delete ?? [])]) {
    checkMetadataKey(key);
    if (written.has(key))
      throw new DhtError('invalid-store-request', `a transaction writes "${printable(key)}" twice`, { key });
    written.add(key);
  }
}

export function checkTimeToLive(seconds: number): void {
  if (Number.isInteger(seconds) && seconds >= 1 && seconds <= 86_400) return;
  throw new DhtError('invalid-store-request', `a lease lasts 1 to 86400 whole seconds, not ${seconds}`);
}

/** The listeners of a metadata store's watches, by key. */
export class Listeners {
  private readonly byKey = new Map<string, Set<{ changed: Listener }>>();

  get isEmpty(): boolean {
    return this.byKey.size === 0;
  }

  /** Returns a function that removes the listener. */
  add(key: string, changed: Listener): () => void {
    const listener = { changed };
    const listeners = this.byKey.get(key) ?? new Set();
    this.byKey.set(key, listeners.add(listener));
    return () => {
      if (listeners.delete(listener) && listeners.size === 0) this.byKey.delete(key);
    };
  }

  notify(key: string): void {
    for (const watched of new Set([key, key.slice(0, key.lastIndexOf('/') + 1)])) this.call(watched, key);
  }

  /** Calls every listener, after changes may have been missed. */
  notifyAll(): void {
    for (const key of this.byKey.keys()) this.call(key, key);
  }

  clear(): void {
    for (const listeners of this.byKey.values()) listeners.clear();
    this.byKey.clear();
  }

  private call(watched: string, key: string): void {
    const listeners = this.byKey.get(watched);
    // Each listener runs in a microtask of its own, so that one that throws cannot make a commit look failed.
    listeners?.forEach((listener) => queueMicrotask(() => listeners.has(listener) && listener.changed(key)));
  }
}
