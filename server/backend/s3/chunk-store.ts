import { createHash } from 'node:crypto';
import {
  DeleteObjectCommand,
  GetObjectCommand,
  HeadObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
  S3Client,
  type S3ServiceException,
} from '@aws-sdk/client-s3';
import { ExponentialBackoff, handleWhen, retry } from 'cockatiel';
import pLimit from 'p-limit';
import { asBuffer } from '../../../shared/bytes.ts';
import { DhtError, hasCode } from '../../../shared/errors.ts';
import { checkChunkKey, checkRange } from '../chunk-key.ts';
import type { ByteRange, ChunkStore, StoredFile } from '../chunk-store.ts';
import { fixedEngine } from '../engine.ts';

/** For one attempt. Ceph holds a request for some seconds while it replaces a failed OSD. */
const DEADLINE_MS = 30_000;
/** Below the client's 50 sockets, so that no deadline runs while a request waits for one. */
const CONCURRENT_REQUESTS = 48;
const RANGE_NOT_SATISFIABLE = 416;

/** Its own retries cover a body that breaks off, which the SDK's do not. The delays have jitter. */
const retrying = retry(
  handleWhen((error) => hasCode(error, 'UNAVAILABLE')),
  { maxAttempts: 3, backoff: new ExponentialBackoff({ initialDelay: 200, maxDelay: 3000 }) },
);

export interface S3Address {
  bucket: string;
  /** Empty, or ending in `/`. */
  prefix: string;
  /** For any store but Amazon's. */
  endpoint?: string;
  /** By default from the `AWS_*` variables and wherever else the SDK looks. */
  credentials?: { accessKeyId: string; secretAccessKey: string };
}

/** The chunk store of a cluster: one object for each blob. */
export class S3ChunkStore implements ChunkStore {
  readonly engine = fixedEngine('s3', 0);
  private readonly client: S3Client;
  private readonly limit = pLimit(CONCURRENT_REQUESTS);

  constructor(private readonly address: S3Address) {
    const { endpoint, credentials } = address;
    // Its notice about Node's version would be the one line of the log that is not JSON.
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
    this.client = new S3Client({
      endpoint,
      credentials,
      region: endpoint && (process.env.AWS_REGION ?? 'us-east-1'),
      forcePathStyle: endpoint !== undefined,
      // The checksums that it sends by default break stores other than Amazon's.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      maxAttempts: 1,
    });
  }

  async put(key: string, bytes: Uint8Array): Promise<void> {
    const input = {
      ...this.object(key),
      Body: asBuffer(bytes),
      ContentMD5: createHash('md5').update(bytes).digest('base64'),
    };
    await this.send(key, (options) => this.client.send(new PutObjectCommand(input), options));
  }

  async get(key: string, range?: ByteRange): Promise<Buffer> {
    const object = this.object(key);
    if (range) checkRange(range);
    return this.send(key, async (options) => {
      if (range?.length === 0)
        return this.client.send(new HeadObjectCommand(object), options).then(() => Buffer.alloc(0));
      const Range = range && `bytes=${range.offset}-${range.offset + range.length - 1}`;
      try {
        const { Body } = await this.client.send(new GetObjectCommand({ ...object, Range }), options);
        // An unread body would hold its socket.
        return asBuffer(await Body!.transformToByteArray());
      } catch (error) {
        if (statusOf(error) === RANGE_NOT_SATISFIABLE) return Buffer.alloc(0);
        throw error;
      }
    });
  }

  async delete(key: string): Promise<void> {
    const object = this.object(key);
    await this.send(key, (options) => this.client.send(new DeleteObjectCommand(object), options));
  }

  async *list(prefix: string): AsyncGenerator<StoredFile> {
    const { bucket: Bucket, prefix: root } = this.address;
    let token: string | undefined;
    do {
      const input = { Bucket, Prefix: root + prefix, ContinuationToken: token };
      const page = await this.send(prefix, (options) =>
        this.client.send(new ListObjectsV2Command(input), options),
      );
      for (const { Key, Size, LastModified } of page.Contents ?? []) {
        yield { key: Key!.slice(root.length), size: Size!, modified: LastModified! };
      }
      token = page.NextContinuationToken;
    } while (token);
  }

  close(): Promise<void> {
    return Promise.resolve(this.client.destroy());
  }

  private object(key: string): { Bucket: string; Key: string } {
    checkChunkKey(key);
    return { Bucket: this.address.bucket, Key: this.address.prefix + key };
  }

  private send<T>(key: string, request: (options: { abortSignal: AbortSignal }) => Promise<T>): Promise<T> {
    const attempt = (): Promise<T> =>
      request({ abortSignal: AbortSignal.timeout(DEADLINE_MS) }).catch((cause: unknown) => {
        throw this.translate(cause, key);
      });
    return retrying.execute(() => this.limit(attempt));
  }

  private translate(cause: unknown, key: string): DhtError {
    const { name, message } = cause as Error;
    const status = statusOf(cause);
    const bucket = `the bucket ${this.address.bucket}`;
    if (name === 'NoSuchBucket')
      return new DhtError('store-refused', `${bucket} does not exist; create it`, { cause });
    if (status === 404) return new DhtError('stored-file-not-found', `there is no blob ${key}`, { cause });
    if (
      name === 'CredentialsProviderError' ||
      (status >= 300 && status < 500 && status !== 408 && status !== 429)
    ) {
      const advice = 'check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_REGION and its quota';
      return new DhtError('store-refused', `${bucket} refused a request (${name}); ${advice}`, { cause });
    }
    return new DhtError(
      'store-unavailable',
      `${bucket} is out of reach (${message || name}); check the S3 store`,
      {
        cause,
      },
    );
  }
}

function statusOf(error: unknown): number {
  return (error as Partial<S3ServiceException>).$metadata?.httpStatusCode ?? 0;
}
