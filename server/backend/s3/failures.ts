// Sorts the failures of S3 requests as the SDK's own retries would.
import type { S3ServiceException } from '@aws-sdk/client-s3';
import { askedWaitMs } from '../../../platform/http/rate-limit.ts';
import { DhtError, type Reason } from '../../../shared/errors.ts';

const THROTTLING =
  /^(SlowDown|Throttling|RequestThrottled|TooManyRequests|RequestLimitExceeded|BandwidthLimitExceeded)/;
/** These come with a status that otherwise means a refusal. After a skewed clock, the SDK signs with the store's time. */
const TRANSIENT =
  /^(RequestTimeout|RequestTimeTooSkewed|RequestExpired|RequestInTheFuture|IncompleteBody|BadDigest|OperationAborted|ExpiredToken)/;
const NOT_IMPLEMENTED = 501;

type Failure = Partial<S3ServiceException> & { $metadata?: { clockSkewCorrected?: boolean } };

export function statusOf(error: unknown): number {
  return (error as Failure).$metadata?.httpStatusCode ?? 0;
}

/** Whether the store asks for fewer requests. */
export function isThrottling(error: unknown): boolean {
  return statusOf(error) === 429 || THROTTLING.test((error as Error).name);
}

/** How long the store has asked to wait before the next attempt, or 0. */
export function storeWaitMs(error: unknown): number {
  return (isThrottling(error) && askedWaitMs((error as Failure).$response?.headers ?? {})) || 0;
}

/** The error's code is UNAVAILABLE if another attempt may succeed. */
export function translate(cause: unknown, bucket: string, key: string): DhtError {
  const { name, message } = cause as Error;
  const status = statusOf(cause);
  const fail = (reason: Reason, text: string): DhtError => new DhtError(reason, text, { cause, bucket, key });
  if (name === 'NoSuchBucket') return fail('store-refused', `the bucket ${bucket} does not exist; create it`);
  if (status === 404) return fail('stored-file-not-found', `the chunk store has no ${key}`);
  if (isThrottling(cause))
    return fail(
      'store-unavailable',
      `the bucket ${bucket} limits the rate of requests (${name}); try again later`,
    );
  const passes = status === 408 || TRANSIENT.test(name) || (cause as Failure).$metadata?.clockSkewCorrected;
  const isRefusal = ((status >= 300 && status < 500) || status === NOT_IMPLEMENTED) && !passes;
  if (isRefusal || name === 'CredentialsProviderError') {
    const advice = 'check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_REGION and its quota';
    return fail('store-refused', `the bucket ${bucket} refused a request (${name}); ${advice}`);
  }
  const problem = `the bucket ${bucket} is out of reach (${message || name})`;
  return fail('store-unavailable', `${problem}; check the S3 store`);
}
