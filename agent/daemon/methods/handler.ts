import { isAbsolute, resolve } from 'node:path';
import { DhtError } from '../../../shared/errors.ts';
import type { Method, Params, Progress, Result } from '../../client/api.ts';
import type { Agent } from '../agent.ts';

export interface CallContext {
  agent: Agent;
  /** Aborted when the client cancels or leaves, and when the agent stops. */
  signal: AbortSignal;
  onProgress: (progress: Progress) => void;
  /** Sends the agent's events to this client from now on. */
  subscribe: () => void;
}

export type Handlers = {
  [M in Method]: (params: Params<M>, context: CallContext) => Result<M> | Promise<Result<M>>;
};

/** Checks a path from a client, whose current folder is not the agent's. */
export function absolutePath(path: unknown): string {
  if (typeof path === 'string' && isAbsolute(path)) return resolve(path);
  throw new DhtError('invalid-argument', 'the parameter "path" must be an absolute path');
}
