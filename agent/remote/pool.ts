import { join } from 'node:path';
import { pathKey } from '../client/paths.ts';
import { storedCredentials } from '../credentials/authorization.ts';
import { Connection } from './connection.ts';
import { NodeTable } from './node-table.ts';

/** An unused connection stays open this long, for the next command. */
const LINGER_MS = 60_000;

export interface Lease {
  connection: Connection;
  release: () => void;
}

export type ConnectionWork<T> = (connection: Connection) => Promise<T>;

interface Entry {
  connection: Connection;
  users: number;
  linger?: NodeJS.Timeout;
}

/** Shares one connection for each repository URL, from its first `acquire` until LINGER_MS after its last release. */
export class ConnectionPool {
  private readonly entries = new Map<string, Entry>();
  private readonly nodeTables = new Map<string, NodeTable>();

  constructor(
    private readonly home: string,
    private readonly log: (line: string) => void,
    private readonly credentials = storedCredentials,
  ) {}

  /** `gitDir` is the repository whose credential helpers should be asked. */
  acquire(url: URL, gitDir?: string): Lease {
    const entry = this.entries.get(url.href) ?? {
      connection: new Connection(url, undefined, this.nodeTable(url), this.credentials),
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

  /** Closes the sockets of all repositories on the server at `origin`, after the user has signed out. */
  forgetCredentials(origin: string): void {
    for (const { connection } of this.entries.values())
      if (connection.url.origin === origin) connection.forgetCredentials();
  }

  /** Lends a connection for the time that `work` takes. */
  async use<T>(url: URL, gitDir: string | undefined, work: ConnectionWork<T>): Promise<T> {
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
    for (const table of this.nodeTables.values()) table.close();
  }

  private nodeTable({ protocol, host }: URL): NodeTable {
    // An SSH URL has no `origin` of its own.
    const origin = `${protocol}//${host}`;
    const cacheFile = join(this.home, 'nodes/v1', `${pathKey(origin)}.json`);
    const table = this.nodeTables.get(origin) ?? new NodeTable(origin, cacheFile, this.log);
    this.nodeTables.set(origin, table);
    return table;
  }
}
