import { expect, test } from 'vitest';
import { RateLimits, rateLimitWaitMs } from '../../../platform/http/rate-limit.ts';
import { DhtError } from '../../../shared/errors.ts';

const date = 'Thu, 01 Jan 2015 00:00:00 GMT';

test.each([
  [429, { 'retry-after': ' 7 ' }, '', 7000],
  [403, { 'retry-after': '7' }, '', 7000],
  [503, { date, 'retry-after': 'Thu, 01 Jan 2015 00:02:00 GMT' }, '', 120_000],
  [403, { date, 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': '1420070430' }, '', 30_000],
  [429, { 'ratelimit-remaining': '0', 'ratelimit-reset': '9' }, '', 9000],
  [429, { 'retry-after': '99999999999' }, '', 86_400_000],
  [429, { 'retry-after': 'soon' }, '', 60_000],
  [403, {}, 'You have exceeded a secondary rate limit', 60_000],
  [403, { 'x-ratelimit-remaining': '41', 'x-ratelimit-reset': '9' }, 'Write access not granted', undefined],
  [401, { 'retry-after': '7' }, '', undefined],
  [503, {}, '', undefined],
])('status %i with %o and "%s" asks for %s ms', (status, headers, explanation, waitMs) => {
  expect(rateLimitWaitMs(status, headers, explanation)).toBe(waitMs);
});

test("a wait holds for all of a host's repositories, and is never shortened", () => {
  const limits = new RateLimits();
  for (const retryAfterMs of [600_000, 1000])
    limits.note('https://me:secret@host/a.git', new DhtError('rate-limited', '', { retryAfterMs }));
  expect(limits.remainingMs('https://host/b.git')).toBeGreaterThan(500_000);
  expect(limits.remainingMs('https://other/a.git')).toBe(0);
});
