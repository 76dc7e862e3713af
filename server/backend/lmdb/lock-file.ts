// Works around LMDB's bug ITS#9496, which version 3.5 of the `lmdb` package still has. A process that opens a store
// copies the id of the last commit into the lock file, without the write lock. If another process has committed
// meanwhile, that id is too old, and the next write would replace the newer commit.
import type { RootDatabase } from 'lmdb';
import { closeSync, openSync, writeSync } from 'node:fs';
import { join } from 'node:path';

/** The id follows a magic number and a format number, in the machine's word size and byte order. */
const COMMIT_ID_OFFSET = 8;

/** Call `repair` at the start of each write transaction, and `close` once the database has closed. */
export class LockFile {
  /** It stays open, because closing any descriptor of the file would release LMDB's locks on it. */
  private descriptor: number | undefined;

  constructor(private readonly directory: string) {}

  /** Returns true if the transaction began from an old commit. It must then write nothing, and be repeated. */
  repair(db: RootDatabase<Buffer, Buffer>): boolean {
    const { lastTxnId } = db.getStats() as { lastTxnId: number };
    if (db.getWriteTxnId() > lastTxnId) return false;
    const id = process.arch === 'arm' ? Uint32Array.of(lastTxnId) : BigUint64Array.of(BigInt(lastTxnId));
    this.descriptor ??= openSync(join(this.directory, 'lock.mdb'), 'r+');
    writeSync(this.descriptor, id, 0, id.byteLength, COMMIT_ID_OFFSET);
    return true;
  }

  close(): void {
    if (this.descriptor !== undefined) closeSync(this.descriptor);
  }
}
