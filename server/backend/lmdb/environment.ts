import { open, type RootDatabase } from 'lmdb';
import { realpath } from 'node:fs/promises';
import { resolve } from 'node:path';
import { checkLayout, diskError, makeDurableDirectory, syncDirectory } from '../local-disk.ts';
import { LockFile } from './lock-file.ts';
import { LAYOUT, LmdbTables } from './tables.ts';

/**
 * An LMDB directory, open from the first `acquire` to the last `release`. The stores of one process share it, because
 * opening it again would block the event loop on a write lock whose holder may be waiting for the event loop.
 */
export class LmdbEnvironment {
  private static readonly opened = new Map<string, LmdbEnvironment>();
  private static readonly closing = new Map<string, Promise<void>>();

  /** These are called after each commit of this process. */
  readonly committed = new Set<() => void>();

  private readonly db: RootDatabase<Buffer, Buffer>;
  private readonly tables: LmdbTables;
  private readonly lockFile: LockFile;
  private users = 0;

  private constructor(private readonly directory: string) {
    this.db = open<Buffer, Buffer>({
      path: directory,
      noSubdir: false,
      keyEncoding: 'binary',
      encoding: 'binary',
      // With this option, a commit would be visible before it is flushed.
      overlappingSync: false,
      // With this option, a failed commit would reject a promise that nobody can handle.
      eventTurnBatching: false,
    });
    this.tables = new LmdbTables(this.db);
    this.lockFile = new LockFile(directory);
  }

  static async acquire(path: string): Promise<LmdbEnvironment> {
    let environment: LmdbEnvironment | undefined;
    try {
      await makeDurableDirectory(resolve(path));
      const directory = await realpath(path);
      await this.closing.get(directory);
      environment = this.opened.get(directory) ?? new LmdbEnvironment(directory);
      this.opened.set(directory, environment);
      environment.users++;
      await environment.prepare();
      return environment;
    } catch (error) {
      await environment?.release();
      throw diskError(error, path);
    }
  }

  /** Reads the latest commit of any process. */
  read<T>(reader: (tables: LmdbTables) => T): T {
    try {
      this.db.resetReadTxn();
      return reader(this.tables);
    } catch (error) {
      throw diskError(error, this.directory);
    }
  }

  /** Applies all that `writer` does or, if it throws, nothing. Concurrent writes share a flush. */
  async write<T>(writer: (tables: LmdbTables) => T): Promise<T> {
    try {
      const result = await this.db.childTransaction(() =>
        this.lockFile.repair(this.db) ? undefined : { value: writer(this.tables) },
      );
      if (!result) return this.write(writer);
      for (const listener of this.committed) listener();
      return result.value;
    } catch (error) {
      const { commitError } = error as { commitError?: Promise<never> };
      throw diskError((await commitError?.catch((cause: unknown) => cause)) ?? error, this.directory);
    }
  }

  async release(): Promise<void> {
    if (--this.users > 0) return;
    const { opened, closing } = LmdbEnvironment;
    opened.delete(this.directory);
    const closed = this.db.close().finally(() => {
      this.lockFile.close();
      closing.delete(this.directory);
    });
    closing.set(this.directory, closed);
    await closed;
  }

  private async prepare(): Promise<void> {
    // This write also repairs the lock file, so that other processes do not go on reading an old commit.
    checkLayout(await this.write((tables) => tables.initialize()), LAYOUT, this.directory);
    await syncDirectory(this.directory);
  }
}
