import { DhtError } from '../../shared/errors.ts';
import type { Repository } from '../git/repository.ts';
import type { Connection } from '../remote/connection.ts';
import type { ConnectionPool } from '../remote/pool.ts';
import type { ExchangeLog } from '../transfer/exchange.ts';
import type { Channel } from './channel.ts';

export interface HelperHost {
  pool: ConnectionPool;
  exchanges: ExchangeLog;
  log: { write(line: string): void; error(error: unknown): void };
  /** Runs a session. A daemon that stops aborts `aborter`, and waits for `work` to clean up. */
  perform<T>(aborter: AbortController, work: () => Promise<T>): Promise<T>;
}

export interface Context {
  agent: HelperHost;
  channel: Channel;
  connection: Connection;
  /** Absent outside a repository. */
  local?: {
    repository: Repository;
    /** The same repository, opened at the Git directory that git runs in. The two differ in a linked worktree. */
    worktree: Repository;
  };
  log: (event: string) => void;
}

export function requireLocal({ local }: Context): NonNullable<Context['local']> {
  if (local) return local;
  throw new DhtError('invalid-argument', 'objects can be transferred only inside a repository');
}
