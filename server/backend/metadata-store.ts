import type { Engine } from './engine.ts';

/** A value, and the store-wide revision of the transaction that last wrote it. */
export interface Entry {
  key: string;
  value: Buffer;
  revision: number;
}

/** Applies whole or not at all. */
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

/** Kept alive by the store until it is revoked or its holder dies. */
export interface Lease {
  readonly id: string;
  /** Aborted once the lease has ended, for whatever reason. */
  readonly ended: AbortSignal;
  revoke(): Promise<void>;
}

/** Small, linearizable state. Keys are text, ordered by their UTF-8 bytes. */
export interface MetadataStore {
  readonly engine: Engine;

  get(key: string): Promise<Entry | undefined>;

  /** The entries whose keys start with `prefix`, in key order. */
  scan(prefix: string): AsyncIterable<Entry>;

  /**
   * Resolves to the new revision once it is durable, or to undefined if an expectation failed.
   * After a rejection the outcome is unknown, and only a read can tell.
   */
  transact(transaction: Transaction): Promise<number | undefined>;

  /**
   * Calls `changed` after each later write or deletion of `key`, by any process. Calls may be merged
   * or spurious and carry no value: the listener reads the key. A key that ends in `/` stands for those
   * directly under it. `changed` is given the one that was written, or `key` itself if that is not known.
   */
  watch(key: string, changed: Listener): Promise<Watch>;

  /** A lease that ends at most `ttlSeconds` after its holder stops renewing it. */
  lease(ttlSeconds: number): Promise<Lease>;

  close(): Promise<void>;
}
