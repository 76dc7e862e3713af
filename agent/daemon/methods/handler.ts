// The form of an API method's handler, and the checks of parameters that handlers share.
import { isAbsolute, resolve } from 'node:path';
import { DhtError } from '../../../shared/errors.ts';
import type { Method, Params, Progress, Result } from '../../client/api.ts';
import { Repository } from '../../git/repository.ts';

export interface CallContext {
  /** Aborts when the client cancels or leaves, and when the agent stops. */
  signal: AbortSignal;
  onProgress: (progress: Progress) => void;
  /** Sends the agent's events to this client from now on. */
  subscribe: () => void;
}

export type Handlers<Methods extends Method = Method> = {
  [M in Methods]: (params: Params<M>, context: CallContext) => Result<M> | Promise<Result<M>>;
};

export function invalidParameter(parameter: string, expected: string): DhtError {
  const message = `the parameter "${parameter}" must be ${expected}`;
  return new DhtError('invalid-argument', message, { parameter });
}

/** Checks a path from a client, whose current folder is not the agent's. */
export function absolutePath(path: unknown): string {
  if (typeof path === 'string' && isAbsolute(path)) return resolve(path);
  throw invalidParameter('path', 'an absolute path');
}

export async function repositoryAt(path: unknown): Promise<Repository> {
  return Repository.locate(absolutePath(path));
}
