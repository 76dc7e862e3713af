import { createHash, randomBytes } from 'node:crypto';
import { DhtError } from '../../shared/errors.ts';
import type { Entry, MetadataStore } from '../backend/metadata-store.ts';
import { decodeEntry, encodeRecord, stored, unixTime } from '../backend/records.ts';
import { LFS_LOCKS } from './records.ts';

const HASH_LENGTH = 32;
const MAX_PATH_BYTES = 4096;
const LOCK_ID = /^([0-9a-f]{32})-[0-9a-f]+$/;

export type FileLock = Pick<stored.LfsLock, 'id' | 'path' | 'owner' | 'created'>;

/** The locks that users hold on the files of one repository. A lock holds on every branch. */
export class FileLocks {
  private readonly prefix: string;

  constructor(
    private readonly meta: MetadataStore,
    repositoryId: string,
  ) {
    this.prefix = `${LFS_LOCKS}${repositoryId}/`;
  }

  /** If the path is locked already, the result has that lock. */
  async create(path: string, owner: string): Promise<{ lock: FileLock; isNew: boolean }> {
    if (!path || Buffer.byteLength(path) > MAX_PATH_BYTES || /\p{Cc}/u.test(path)) {
      const message = `a lock needs a path of 1 to ${MAX_PATH_BYTES} bytes, without control characters`;
      throw new DhtError('invalid-argument', message, { limit: MAX_PATH_BYTES });
    }
    const key = this.prefix + hashOf(path);
    const lock = {
      id: `${hashOf(path)}-${randomBytes(4).toString('hex')}`,
      path,
      owner,
      created: unixTime(),
    };
    const put = [{ key, value: encodeRecord(stored.LfsLock, lock) }];
    for (;;) {
      if (await this.meta.transact({ expect: [{ key, revision: 0 }], put })) return { lock, isNew: true };
      const held = await this.withPath(path);
      if (held) return { lock: held, isNew: false };
    }
  }

  async withPath(path: string): Promise<FileLock | undefined> {
    const entry = await this.meta.get(this.prefix + hashOf(path));
    return entry && decodeEntry(stored.LfsLock, entry);
  }

  async withId(id: string): Promise<FileLock | undefined> {
    const entry = await this.entryOf(id);
    return entry && decodeEntry(stored.LfsLock, entry);
  }

  /** A cursor is the id of the page's first lock. It stays valid when that lock is removed. */
  async page(cursor: string, limit: number): Promise<{ locks: FileLock[]; next?: string }> {
    if (cursor && !LOCK_ID.test(cursor))
      throw new DhtError('invalid-page-token', 'the cursor is invalid; start from the first page');
    const locks: FileLock[] = [];
    for await (const entry of this.meta.scan(this.prefix)) {
      if (entry.key < this.prefix + cursor.slice(0, HASH_LENGTH)) continue;
      const lock = decodeEntry(stored.LfsLock, entry);
      if (locks.length === limit) return { locks, next: lock.id };
      locks.push(lock);
    }
    return { locks };
  }

  /** `check` throws if the caller may not remove the lock. */
  async remove(id: string, check: (lock: FileLock) => void): Promise<FileLock> {
    const entry = await this.entryOf(id);
    if (entry) {
      const lock = decodeEntry(stored.LfsLock, entry);
      check(lock);
      if (await this.meta.transact({ expect: [entry], delete: [entry.key] })) return lock;
    }
    throw new DhtError('lock-not-found', 'there is no such lock; "git lfs locks" lists them');
  }

  private async entryOf(id: string): Promise<Entry | undefined> {
    const hash = LOCK_ID.exec(id)?.[1];
    const entry = hash && (await this.meta.get(this.prefix + hash));
    return entry && decodeEntry(stored.LfsLock, entry).id === id ? entry : undefined;
  }
}

function hashOf(path: string): string {
  return createHash('sha256').update(path).digest('hex').slice(0, HASH_LENGTH);
}
