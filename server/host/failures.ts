// The errors with which a node passes on what a Git host has answered to a caller's own credentials.
import type { HttpResponse } from '../../platform/http/client.ts';
import { rateLimitWaitMs } from '../../platform/http/rate-limit.ts';
import { readExplanation } from '../../platform/http/smart-http.ts';
import { ByteReader, printable } from '../../shared/bytes.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import { count } from '../../shared/format.ts';
import type { HostCredentials } from './credentials.ts';

const MAX_JSON_EXPLANATION_BYTES = 8192;
const MAX_EXPLANATION_LENGTH = 500;

interface Asked {
  url: string;
  credentials: HostCredentials;
}

/** Whether the host has not decided on the caller, because it is down, overloaded or out of reach. */
export function isOutage(error: unknown): boolean {
  return error instanceof DhtError && error.data?.outage === true;
}

/** Whether the host has refused the caller. Some hosts say that a private repository does not exist. */
export function isRefusal(error: unknown): boolean {
  const reasons = ['authentication-failed', 'access-denied', 'repository-not-found'] as const;
  return reasons.some((reason) => hasReason(error, reason));
}

/** The error for a connection that has failed. A `DhtError` about the host itself is returned as it is. */
export function unreachable({ url }: Asked, error: unknown): DhtError {
  if (error instanceof DhtError && error.data?.url) return error;
  const detail = DhtError.from(error).message || String((error as NodeJS.ErrnoException).code);
  return new DhtError('upstream-unavailable', printable(`cannot reach ${url}: ${detail}`), {
    url,
    outage: true,
  });
}

/** The error for an answer that is neither what was asked for nor a refusal. */
export function unusable({ url }: { url: string }, problem: string): DhtError {
  return new DhtError('upstream-unavailable', printable(`${url} ${problem}`), { url });
}

export function rateLimited({ url }: Asked, retryAfterMs: number, says = ''): DhtError {
  const advice = `try again in ${count(Math.ceil(retryAfterMs / 1000), 'second')}`;
  const data = { url, retryAfterMs, advice, outage: true };
  return new DhtError('upstream-rate-limited', `${url} limits the rate of requests${says}`, data);
}

export async function refusalBy(asked: Asked, response: HttpResponse): Promise<DhtError> {
  const { url, credentials } = asked;
  const { statusCode: status = 0, headers } = response;
  const explanation = status >= 400 ? await explanationOf(response) : '';
  const says = explanation && `: ${explanation}`;
  const waitMs = rateLimitWaitMs(status, headers, explanation);
  if (waitMs !== undefined) return rateLimited(asked, waitMs, says);
  const data = { url, status };
  // After a 401, git would erase the token from its credential helper.
  if (status === 401 && credentials.isNodeToken) {
    const advice = "give your credentials for that host instead of this node's token";
    return new DhtError('access-denied', `${url} needs credentials`, { ...data, advice });
  }
  if (status === 401)
    return new DhtError('authentication-failed', `authentication failed for ${url}${says}`, data);
  if (status === 403) return new DhtError('access-denied', `${url} denies access${says}`, data);
  if (status === 404 || status === 410)
    return new DhtError('repository-not-found', `${url} does not exist, or you may not read it${says}`, data);
  if (status === 200) return unusable(asked, 'answers with a page, not as a Git server; check the URL');
  if (headers.location) {
    // The query of a sign-in page's URL may hold a secret.
    const place = headers.location.replace(/[?#].*/s, '').slice(0, MAX_EXPLANATION_LENGTH);
    return unusable(asked, `redirects to ${place}, which this node may not follow; use that URL directly`);
  }
  const message = `${url} answers with HTTP status ${status}${says}`;
  return new DhtError('upstream-unavailable', message, { ...data, outage: status >= 500 });
}

/** Git's routes explain themselves in plain text, and those of Git LFS in JSON. */
async function explanationOf(response: HttpResponse): Promise<string> {
  if (response.headers['content-encoding']) return '';
  if (!response.headers['content-type']?.includes('json')) return readExplanation(response);
  try {
    const body = new ByteReader(response);
    await body.fill(MAX_JSON_EXPLANATION_BYTES);
    const { message } = JSON.parse(body.buffered.toString()) as { message?: unknown };
    return typeof message === 'string' ? printable(message.slice(0, MAX_EXPLANATION_LENGTH)) : '';
  } catch {
    return '';
  }
}
