import { DhtError, type ErrorData, type Reason } from '../../shared/errors.ts';

/** An error whose message is `cause`, followed by any `advice`. `git dht doctor` shows the two apart. */
export function networkError(reason: Reason, cause: string, data: ErrorData & { advice?: string }): DhtError {
  return new DhtError(reason, data.advice ? `${cause}; ${data.advice}` : cause, { data });
}
