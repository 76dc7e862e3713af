import type { OutgoingHttpHeaders } from 'node:http';
import { retryAfterMs } from '../../platform/http/rate-limit.ts';
import { printable } from '../../shared/bytes.ts';
import type { DhtError, ErrorCode } from '../../shared/errors.ts';
import { LFS_TYPE } from '../host/lfs.ts';
import { OverLimit } from '../limits.ts';

const STATUSES: Record<ErrorCode, number> = {
  INVALID: 400,
  CORRUPT: 500,
  NOT_FOUND: 404,
  MISSING_OBJECT: 404,
  AMBIGUOUS: 400,
  CONFLICT: 409,
  LIMIT: 413,
  UNSUPPORTED: 400,
  UNAUTHENTICATED: 401,
  FORBIDDEN: 403,
  UNAVAILABLE: 503,
  CANCELLED: 503,
  INTERNAL: 500,
};

/** These reasons have a status of their own, whatever their code. */
const REASON_STATUSES: Partial<Record<string, number>> = {
  'invalid-range': 416,
  'lfs-object-mismatch': 422,
  'upstream-rate-limited': 429,
  'upstream-unavailable': 502,
  'upstream-authentication-failed': 502,
};

/** The HTTP response for an error. Git shows the body to its user, and programs read the reason from a header. */
export function refusal(
  error: DhtError,
  isLfs = false,
): { status: number; headers: OutgoingHttpHeaders; body: string } {
  const { code, reason, message } = error;
  const tooMany = error instanceof OverLimit && error.limit.startsWith('client');
  const body = isLfs ? JSON.stringify({ message: printable(message) }) : `${printable(message)}\n`;
  const waitMs = retryAfterMs(error);
  const headers = {
    'Content-Type': isLfs ? LFS_TYPE : 'text/plain; charset=utf-8',
    'Content-Length': String(Buffer.byteLength(body)),
    ...(reason && { 'Git-Dht-Reason': reason }),
    ...(tooMany && { Connection: 'close', 'Retry-After': '1' }),
    ...(waitMs > 0 && { 'Retry-After': String(Math.ceil(waitMs / 1000)) }),
    ...(code === 'UNAUTHENTICATED' && { 'WWW-Authenticate': 'Basic realm="Git DHT"' }),
  };
  return { status: tooMany ? 429 : (REASON_STATUSES[reason ?? ''] ?? STATUSES[code]), headers, body };
}
