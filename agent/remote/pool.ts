import { Connection } from './connection.ts';
import { NodeTable } from './node-table.ts';
import { NodeCache } from './node-cache.ts';

/** An unused connection stays open this long, for the next command. */
const LINGER_MS = 60_000;

export interface Lease {
  connection: Connection;
  release: () => void;
}

interface Entry {
  connection: Connection;
  users: number;
  linger?: NodeJS.Timeout;
}

/** One connection for each repository URL, shared by all who use it. */
export class ConnectionPool {
  private readonly entries = new Map<string, Entry>();
  private readonly directories = new Map<string, NodeTable>();

  constructor(
    private readonly home: string,
    private readonly log: (line: string) => void,
  ) {}

  /** `gitDir` is the repository whose credential helpers should be asked. */
  acquire(url: URL, gitDir?: string): Lease {
    const entry = this.entries.get(url.href) ?? {
      connection: new Connection(url, undefined, this.directory(url)),
      users: 0,
    };
    const { connection } = entry;
    this.entries.set(url.href, entry);
    clearTimeout(entry.linger);
    entry.users++;
    connection.gitDir = gitDir ?? connection.gitDir;
    const drop = (): void => {
      this.entries.delete(url.href);
      connection.close();
    };
    let released = false;
    const release = (): void => {
      if (released) return;
      released = true;
      if (--entry.users > 0) return;
      if (connection.failure) drop();
      else entry.linger = setTimeout(drop, LINGER_MS).unref();
    };
    return { connection, release };
  }

  /** For all repositories of the server at `origin`. */
  forgetCredentials(origin: string): void {
    for (const { connection } of this.entries.values())
      if (connection.url.origin === origin) connection.forgetCredentials();
  }

  /** Lends a connection for the time that `work` takes. */
  async use<T>(
    url: URL,
    gitDir: string | undefined,
    work: (connection: Connection) => Promise<T>,
  ): Promise<T> {
    const { connection, release } = this.acquire(url, gitDir);
    try {
      return await work(connection);
    } finally {
      release();
    }
  }

  close(): void {
    for (const { connection } of this.entries.values()) connection.close();
    this.entries.clear();
    for (const directory of this.directories.values()) directory.close();
  }

  private directory({ origin }: URL): NodeTable {
    const directory =
      this.directories.get(origin) ?? new NodeTable(origin, new NodeCache(this.home, origin), this.log);
    this.directories.set(origin, directory);
    return directory;
  }
}
