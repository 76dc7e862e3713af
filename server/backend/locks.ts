import { setTimeout as sleep } from 'node:timers/promises';
import { LinkedController } from '../../shared/async/signals.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import type { MetadataStore } from './metadata-store.ts';

export const LOCKS = 'locks/';
const LEASE_SECONDS = 10;
const RETRY_MS = 200;

export interface Lock {
  /** Aborts with the caller's signal, and when the lease is lost. */
  signal: AbortSignal;
  release(): Promise<void>;
}

interface LockRequest {
  meta: MetadataStore;
  name: string;
  signal: AbortSignal;
  /** The value of the lock's key, which other nodes can read. */
  note?: string;
}

/**
 * Takes a lock, unless it is held. A lock is a key under a lease, and keeps nodes from doing the same work. It is
 * safe if two nodes believe that they hold it, because the compare-and-swap of the manifest decides between them.
 */
export async function tryLock({ meta, name, signal, note = '' }: LockRequest): Promise<Lock | undefined> {
  signal.throwIfAborted();
  const key = LOCKS + name;
  if (await meta.get(key)) return undefined;
  const lease = await meta.lease(LEASE_SECONDS);
  // A lease that cannot be revoked expires.
  const revoke = (): Promise<void> => lease.revoke().catch(() => {});
  let revision;
  try {
    const put = [{ key, value: Buffer.from(note), lease }];
    revision = await meta.transact({ expect: [{ key, revision: 0 }], put });
  } finally {
    if (revision === undefined) await revoke();
  }
  if (revision === undefined) return undefined;
  const aborter = new LinkedController(signal);
  lease.ended.addEventListener('abort', () => {
    aborter.unlink();
    aborter.abort(new DhtError('lease-lost', 'the node lost its lease on this work; try again', { name }));
  });
  return { signal: aborter.signal, release: revoke };
}

export async function waitForLock(request: LockRequest): Promise<Lock> {
  for (;;) {
    const lock = await tryLock(request);
    if (lock) return lock;
    await sleep(RETRY_MS, undefined, { signal: request.signal });
  }
}

/** Runs `work`, and then releases the lock. */
export async function holding<T>(lock: Lock, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  try {
    return await work(lock.signal);
  } catch (error) {
    // Node's own timers and events say only that they were aborted, and not why.
    throw hasCode(error, 'ABORT_ERR') && lock.signal.aborted ? lock.signal.reason : error;
  } finally {
    await lock.release();
  }
}
