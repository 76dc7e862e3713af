import type { OutgoingHttpHeaders } from 'node:http';
import { retryAfterMs } from '../../platform/http/rate-limit.ts';
import { printable } from '../../shared/bytes.ts';
import type { DhtError, ErrorCode } from '../../shared/errors.ts';
import { LFS_TYPE } from '../host/lfs.ts';
import { OverLimit } from '../limits.ts';
import { INERT_HEADERS } from './route.ts';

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

/** The type and the body of an error, for each kind of client. Git shows a text to its user. */
const FORMS = {
  git: { type: 'text/plain; charset=utf-8', body: ({ message }) => `${printable(message)}\n` },
  lfs: { type: LFS_TYPE, body: ({ message }) => JSON.stringify({ message: printable(message) }) },
  api: {
    type: 'application/json',
    body: ({ code, reason, message, data }) =>
      `${JSON.stringify({ code, reason, message: printable(message), data })}\n`,
  },
} satisfies Record<string, { type: string; body(error: DhtError): string }>;

/** The HTTP response for an error. In every form, programs can read the reason from a header. */
export function refusal(
  error: DhtError,
  form: keyof typeof FORMS = 'git',
): { status: number; headers: OutgoingHttpHeaders; body: string } {
  const { code, reason } = error;
  const tooMany = error instanceof OverLimit && error.limit.startsWith('client');
  const body = FORMS[form].body(error);
  const waitMs = retryAfterMs(error);
  const headers = {
    'Content-Type': FORMS[form].type,
    'Content-Length': String(Buffer.byteLength(body)),
    ...(form === 'api' && INERT_HEADERS),
    ...(reason && { 'Git-Dht-Reason': reason }),
    ...(tooMany && { Connection: 'close', 'Retry-After': '1' }),
    ...(waitMs > 0 && { 'Retry-After': String(Math.ceil(waitMs / 1000)) }),
    ...(code === 'UNAUTHENTICATED' && { 'WWW-Authenticate': 'Basic realm="Git DHT"' }),
  };
  return { status: tooMany ? 429 : (REASON_STATUSES[reason ?? ''] ?? STATUSES[code]), headers, body };
}
