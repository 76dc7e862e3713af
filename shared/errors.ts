const ERROR_CODES = [
  /** A request or argument is malformed. */
  'INVALID',
  /** A pack, reftable, chunk or message is damaged. */
  'CORRUPT',
  /** The repository, ref, pack or version does not exist. */
  'NOT_FOUND',
  /** An object that was asked for or linked to does not exist. */
  'MISSING_OBJECT',
  /** An abbreviated id names several objects. */
  'AMBIGUOUS',
  /** The state is no longer the one the caller expected. */
  'CONFLICT',
  'LIMIT',
  'UNSUPPORTED',
  'UNAUTHENTICATED',
  'FORBIDDEN',
  /** A peer or store cannot be reached. Trying again may help. */
  'UNAVAILABLE',
  'CANCELLED',
  'INTERNAL',
] as const;

export type ErrorCode = (typeof ERROR_CODES)[number];

/** A failure with a stable code and a message that is fit to show to a user. */
export class DhtError extends Error {
  override readonly name = 'DhtError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }

  /** Rebuilds an error that crossed a socket or thread. A code from a newer peer becomes INTERNAL. */
  static received(code: string, message: string): DhtError {
    return new DhtError(ERROR_CODES.find((known) => known === code) ?? 'INTERNAL', message);
  }

  static from(error: unknown): DhtError {
    if (error instanceof DhtError) return error;
    const aborted = error instanceof Error && error.name === 'AbortError';
    const message = error instanceof Error ? error.message : String(error);
    return new DhtError(aborted ? 'CANCELLED' : 'INTERNAL', message, { cause: error });
  }
}

/** Whether `error` carries this code: one of ours, or one of Node's such as ENOENT. */
export function hasCode(error: unknown, code: string): boolean {
  return typeof error === 'object' && error !== null && 'code' in error && error.code === code;
}
