// Programs tell errors apart by `code` and `reason`, never by their messages. Codes and reasons cross the wire and
// the local API, so a released one is never renamed or moved to another code. docs/errors.md describes them.
// prettier-ignore
const REASONS = {
  INVALID: [
    'not-a-cluster-url', 'confirmation-required', 'invalid-network-setting', 'invalid-page-token',
    'invalid-ref-name', 'invalid-repository-name', 'invalid-upstream', 'invalid-grant', 'invalid-key-file',
    'keys-required', 'invalid-store-request', 'object-format-mismatch', 'not-a-mirror', 'no-commits',
    'detached-head', 'no-suitable-remote', 'request-refused', 'malformed-request', 'invalid-setting',
    'invalid-argument', 'lfs-object-mismatch', 'invalid-range', 'invalid-endpoint', 'wrong-object-type',
    'invalid-certificate',
  ],
  CORRUPT: [
    'scrub-found-damage', 'key-missing', 'damaged-stored-data', 'damaged-state-file', 'hash-collision',
    'unsafe-object', 'damaged-cached-pack', 'damaged-pack', 'damaged-reftable', 'malformed-object',
    'malformed-answer', 'verification-failed',
  ],
  // An upstream's failures are not UNAVAILABLE, because that code makes an agent fail over to another node.
  NOT_FOUND: [
    'repository-not-found', 'not-a-git-repository', 'not-registered', 'remote-not-found', 'update-not-found',
    'pattern-not-found', 'token-not-found', 'lease-ended', 'stored-file-not-found', 'pack-not-found',
    'source-empty', 'route-not-found', 'upstream-authentication-failed', 'upstream-repository-not-found',
    'upstream-unavailable', 'upstream-rate-limited', 'ref-not-found', 'repository-renamed',
    'lfs-object-not-found', 'lock-not-found', 'hook-not-found', 'endpoint-failed', 'revision-not-found', 'path-not-found', 'oidc-rule-not-found', 'key-not-found',
    'region-not-found', 'replica-not-found', 'certificate-not-found',
  ],
  MISSING_OBJECT: ['incomplete-history', 'object-not-found'],
  AMBIGUOUS: ['ambiguous-remote', 'ambiguous-id', 'ambiguous-ref'],
  CONFLICT: [
    'repository-exists', 'branch-exists', 'destination-in-use', 'pack-in-use', 'store-mismatch',
    'garbage-collected', 'repository-changed', 'mirror-refs-refused', 'non-fast-forward',
    'ref-update-refused', 'similar-name', 'repository-busy', 'file-locked', 'lfs-objects-missing',
    'key-exists', 'home-moved', 'name-taken', 'move-running', 'home-not-lost',
  ],
  LIMIT: [
    'disk-full', 'out-of-memory', 'cache-full', 'too-many-calls', 'flow-control', 'endless-answer',
    'too-large', 'over-limit',
  ],
  UNSUPPORTED: [
    'not-a-cluster', 'unsupported-format', 'unsupported-version', 'unsupported-network-setting',
    'shallow-boundary', 'nothing-to-prefetch', 'git-required', 'unsupported-request', 'websocket-blocked',
    'git-too-old', 'not-federated',
  ],
  UNAUTHENTICATED: [
    'signed-out', 'untrusted-login', 'ssh-authentication-failed', 'token-required', 'token-invalid',
    'authentication-failed',
  ],
  FORBIDDEN: [
    'mirror-is-read-only', 'protocol-not-allowed', 'webhook-secret-wrong', 'origin-not-allowed',
    'tokens-required', 'unsafe-ownership', 'host-key-unknown', 'node-identity-mismatch',
    'proxy-authentication-failed', 'turned-off', 'access-denied', 'upstream-not-allowed',
    'endpoint-not-allowed', 'command-not-allowed', 'certificate-refused', 'not-the-root-region',
  ],
  UNAVAILABLE: [
    'node-stopping', 'agent-stopping', 'agent-not-running', 'git-not-found', 'proxy-failed', 'timed-out',
    'lease-lost', 'outcome-unknown', 'store-unavailable', 'cannot-listen', 'service-manager-failed',
    'not-a-git-server', 'tls-failed', 'unreachable', 'rate-limited', 'issuer-unavailable',
    'region-unreachable', 'home-unreachable', 'root-unreachable', 'region-isolated',
  ],
  CANCELLED: ['client-left', 'cancelled'],
  INTERNAL: ['store-refused', 'git-failed', 'internal-error'],
} as const;

export type ErrorCode = keyof typeof REASONS;
export type Reason = (typeof REASONS)[ErrorCode][number];
/** The values that a message names, such as a URL or a limit. They may be a user's or a peer's text. */
type ErrorData = Record<string, string | number | boolean>;

/** The form in which an error crosses a socket or a thread. A peer of the first release sends no reason. */
export interface Failure {
  code: ErrorCode;
  message: string;
  reason?: string;
  data?: ErrorData;
}

const CODES = new Map<string, ErrorCode>(
  Object.entries(REASONS).flatMap(([code, reasons]) => reasons.map((reason) => [reason, code as ErrorCode])),
);

/** A failure with a stable code and reason, and a message that is fit to show to a user. */
export class DhtError extends Error implements Failure {
  override readonly name = 'DhtError';
  readonly code: ErrorCode;
  reason?: string;
  data?: ErrorData;

  /**
   * A reason implies its code; a bare code is for a peer that sent no reason. The `details` other than `cause` become
   * the error's data. An `advice` among them also ends the message, and a program may show the two apart.
   */
  constructor(kind: Reason | ErrorCode, message: string, { cause, ...data }: Record<string, unknown> = {}) {
    super(typeof data.advice === 'string' ? `${message}; ${data.advice}` : message, cause ? { cause } : {});
    this.code = CODES.get(kind) ?? (kind as ErrorCode);
    if (CODES.has(kind)) this.reason = kind;
    this.data = toData(data);
  }

  /**
   * Rebuilds an error from a `Failure` that a peer sent, and drops whatever has the wrong type. A code from
   * a newer peer becomes INTERNAL, and a reason from one is kept.
   */
  static received({ code, message, reason, data }: Partial<Record<keyof Failure, unknown>>): DhtError {
    const known = typeof code === 'string' && Object.hasOwn(REASONS, code);
    const text = typeof message === 'string' ? message : '';
    const error = new DhtError(known ? (code as ErrorCode) : 'INTERNAL', text);
    if (typeof reason === 'string' && /^[a-z0-9-]{1,64}$/.test(reason)) error.reason = reason;
    if (data && typeof data === 'object') error.data = toData(data);
    return error;
  }

  static from(error: unknown): DhtError {
    if (error instanceof DhtError) return error;
    const aborted = error instanceof Error && error.name === 'AbortError';
    const message = error instanceof Error ? error.message : String(error);
    return new DhtError(aborted ? 'cancelled' : 'internal-error', message, { cause: error });
  }

  /** The same failure with another message and more data, for a caller that can add context or advice. */
  withMessage(message: string, more?: ErrorData): DhtError {
    const failure = { ...toFailure(this), message, data: { ...more, ...this.data } };
    return Object.assign(DhtError.received(failure), { cause: this });
  }
}

function toData(values: object): ErrorData | undefined {
  const entries = Object.entries(values).filter(([, value]) => /string|number|boolean/.test(typeof value));
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}

export function toFailure(error: unknown): Failure {
  const { code, message, reason, data } = DhtError.from(error);
  return { code, message, ...(reason && { reason }), ...(data && { data }) };
}

/** Whether `error` carries this code: one of ours, or one of Node's such as ENOENT. */
export function hasCode(error: unknown, code: string): boolean {
  return typeof error === 'object' && error !== null && 'code' in error && error.code === code;
}

/** Whether `error`, which may also be a `Failure`, has this reason. */
export function hasReason(error: unknown, reason: Reason): boolean {
  return typeof error === 'object' && error !== null && 'reason' in error && error.reason === reason;
}

/** Makes a handler for `catch` that turns an error with one of `codes` into undefined, and throws any other. */
export function ignoring(...codes: string[]): (error: unknown) => undefined {
  return (error) => {
    if (!codes.some((code) => hasCode(error, code))) throw error;
  };
}
