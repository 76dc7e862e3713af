import { printable } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';

/** Words a failure of the disk under `directory` for whoever runs the node. */
export function diskError(cause: unknown, directory: string): DhtError {
  if (cause instanceof DhtError) return cause;
  const where = printable(directory);
  const detail = printable(cause instanceof Error ? cause.message : String(cause));
  // LMDB gives no symbolic code, only the system's words.
  const full = hasCode(cause, 'ENOSPC') || /no space left|not enough space|quota|EDQUOT/i.test(detail);
  return full
    ? new DhtError('disk-full', `the disk that holds ${where} is full: free some space and try again`, {
        cause,
      })
    : new DhtError('store-unavailable', `the store in ${where} failed: ${detail}`, { cause });
}
