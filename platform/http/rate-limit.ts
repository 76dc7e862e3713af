// Recognises a host that limits its rate, and remembers how long it has asked to be left alone.
import type { DhtError } from '../../shared/errors.ts';
import { parseGitUrl, withoutCredentials } from '../../shared/protocol/git-url.ts';

/** The wait for a host that names none. */
const DEFAULT_WAIT_MS = 60_000;
const MAX_WAIT_MS = 86_400_000;
const RATE_LIMIT_WORDS = /rate.?limit|too many requests|abuse detection/i;

/** A response's headers, with names in lower case. */
type Headers = Record<string, string | string[] | undefined>;

/** How long a response asks its client to wait, by `Retry-After` or by the rate limit headers of GitHub and GitLab. */
export function askedWaitMs(headers: Headers): number | undefined {
  const header = (name: string): string => String(headers[name] ?? '').trim();
  // The host's own clock is used, because this machine's may differ.
  const now = Date.parse(header('date')) || Date.now();
  const retryAfter = header('retry-after');
  const exhausted = ['x-ratelimit', 'ratelimit'].find((family) => header(`${family}-remaining`) === '0');
  let waitMs = /^\d+$/.test(retryAfter) ? Number(retryAfter) * 1000 : Date.parse(retryAfter) - now;
  if (Number.isNaN(waitMs) && exhausted) {
    // A reset is a Unix time on some hosts, and a number of seconds on others.
    const resetMs = Number.parseInt(header(`${exhausted}-reset`)) * 1000;
    waitMs = resetMs > MAX_WAIT_MS ? resetMs - now : resetMs;
  }
  return Number.isNaN(waitMs) ? undefined : Math.min(MAX_WAIT_MS, Math.max(0, waitMs));
}

/** The wait after a refusal that will pass, or undefined for any other. Some hosts use 403 for both. */
export function rateLimitWaitMs(status: number, headers: Headers, explanation: string): number | undefined {
  if (![403, 429, 503].includes(status)) return undefined;
  const limited = status === 429 || (status === 403 && RATE_LIMIT_WORDS.test(explanation));
  return askedWaitMs(headers) ?? (limited ? DEFAULT_WAIT_MS : undefined);
}

/** The wait that an error carries as `retryAfterMs`, or 0. */
export function retryAfterMs(error: DhtError | undefined): number {
  return Number(error?.data?.retryAfterMs ?? 0);
}

/** The hosts that have asked for a wait. A limit is for a client, so it holds for all of a host's repositories. */
export class RateLimits {
  private readonly until = new Map<string, number>();

  /** Notes the wait that `error` carries, if any. */
  note(url: string, error: DhtError): void {
    const waitMs = retryAfterMs(error);
    if (waitMs > this.remainingMs(url))
      this.until.set(parseGitUrl(withoutCredentials(url)).authority, Date.now() + waitMs);
  }

  remainingMs(url: string): number {
    const until = this.until.get(parseGitUrl(withoutCredentials(url)).authority) ?? 0;
    return Math.max(0, until - Date.now());
  }
}
