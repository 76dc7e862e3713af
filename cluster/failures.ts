import { DhtError } from '../shared/errors.ts';
import type { Repository } from './repository/repository.ts';

const reported = new WeakSet<DhtError>();

/** The error to tell a client. It is logged once, if the operator may have to act on it. */
export function reportFailure({ name, services }: Repository, error: unknown): DhtError {
  const failure = DhtError.from(error);
  if (['INTERNAL', 'UNAVAILABLE', 'CORRUPT'].includes(failure.code) && !reported.has(failure)) {
    reported.add(failure);
    const level = failure.code === 'INTERNAL' ? 'error' : 'warn';
    services.log[level]({ repository: name, err: error }, 'a request failed');
  }
  return failure;
}
