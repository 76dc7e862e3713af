import type { OutgoingHttpHeaders } from 'node:http';
import { printable } from '../../shared/bytes.ts';
import type { DhtError, ErrorCode } from '../../shared/errors.ts';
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

/** The HTTP response for an error. Git shows the body to its user, and programs read the reason from a header. */
export function refusal(error: DhtError): { status: number; headers: OutgoingHttpHeaders; body: string } {
  const { code, reason, message } = error;
  const tooMany = error instanceof OverLimit && error.limit.startsWith('client');
  const body = `${printable(message)}\n`;
  const headers = {
    'Content-Type': 'text/plain; charset=utf-8',
    'Content-Length': String(Buffer.byteLength(body)),
    ...(reason && { 'Git-Dht-Reason': reason }),
    ...(tooMany && { Connection: 'close', 'Retry-After': '1' }),
    ...(code === 'UNAUTHENTICATED' && { 'WWW-Authenticate': 'Basic realm="Git DHT"' }),
  };
  return { status: tooMany ? 429 : STATUSES[code], headers, body };
}
