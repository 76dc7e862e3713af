import { DhtError } from '../../shared/errors.ts';
import type { Connection } from '../remote/connection.ts';
import type { Agent } from '../daemon/agent.ts';
import type { Repository } from '../git/repository.ts';
import type { Channel } from './channel.ts';

/** What one run of the helper works with. */
export interface Context {
  agent: Agent;
  channel: Channel;
  connection: Connection;
  /** Absent outside a repository. */
  local?: {
    repository: Repository;
    /** The same, named by the Git directory that git runs in. They differ in a linked worktree. */
    worktree: Repository;
  };
  log: (event: string) => void;
}

export function requireLocal({ local }: Context): NonNullable<Context['local']> {
  if (local) return local;
  throw new DhtError('invalid-argument', 'objects can be transferred only inside a repository');
}
