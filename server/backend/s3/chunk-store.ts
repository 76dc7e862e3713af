import * as s3 from '@aws-sdk/client-s3';
import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { Backoff } from '../../../shared/async/backoff.ts';
import { asBuffer } from '../../../shared/bytes.ts';
import { DhtError, type Reason } from '../../../shared/errors.ts';
import { checkChunkKey, checkRange } from '../chunk-store.ts';
import type { ByteRange, ChunkStore, StoredFile } from '../chunk-store.ts';
import { fixedEngine } from '../engine.ts';

/** The deadline of one attempt. Ceph holds a request for some seconds while it replaces a failed OSD. */
const DEADLINE_MS = 30_000;
/** This is below the client's 50 sockets, so that no deadline runs while a request waits for one. */
const CONCURRENT_REQUESTS = 48;
const MAX_ATTEMPTS = 4;
const RANGE_NOT_SATISFIABLE = 416;

type Attempt<T> = (options: { abortSignal: AbortSignal }) => Promise<T>;

export interface S3Address {
  bucket: string;
  /** It is empty, or ends in `/`. */
  prefix: string;
  /** Every store but Amazon's needs this. */
  endpoint?: string;
  /** Without these, the SDK uses the `AWS_*` variables and its other usual sources. */
  credentials?: { accessKeyId: string; secretAccessKey: string };
}

/** The chunk store of a cluster, with one S3 object for each stored file. `close` drops its connections. */
export class S3ChunkStore implements ChunkStore {
  readonly engine = fixedEngine('s3', 0);
  private readonly client: s3.S3Client;
  private readonly limit = pLimit(CONCURRENT_REQUESTS);

  constructor(private readonly address: S3Address) {
    const { endpoint, credentials } = address;
    // The SDK's notice about Node's version would be the one line of the log that is not JSON.
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
    this.client = new s3.S3Client({
      endpoint,
      credentials,
      region: endpoint && (process.env.AWS_REGION ?? 'us-east-1'),
      forcePathStyle: endpoint !== undefined,
      // The checksums that the SDK sends by default break stores other than Amazon's.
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
    await this.send(key, (options) => this.client.send(new s3.PutObjectCommand(input), options));
  }

  async get(key: string, range?: ByteRange): Promise<Buffer> {
    const object = this.object(key);
    if (range) checkRange(range);
    return this.send(key, async (options) => {
      if (range?.length === 0)
        return this.client.send(new s3.HeadObjectCommand(object), options).then(() => Buffer.alloc(0));
      const Range = range && `bytes=${range.offset}-${range.offset + range.length - 1}`;
      try {
        const { Body } = await this.client.send(new s3.GetObjectCommand({ ...object, Range }), options);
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
    await this.send(key, (options) => this.client.send(new s3.DeleteObjectCommand(object), options));
  }

  async *list(prefix: string): AsyncGenerator<StoredFile> {
    const { bucket: Bucket, prefix: root } = this.address;
    let token: string | undefined;
    do {
      const input = { Bucket, Prefix: root + prefix, ContinuationToken: token };
      const page = await this.send(prefix, (options) =>
        this.client.send(new s3.ListObjectsV2Command(input), options),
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

  /** Retries here and not in the SDK, which does not retry a response whose body breaks off. */
  private async send<T>(key: string, request: Attempt<T>): Promise<T> {
    const backoff = new Backoff(200, 3000);
    for (let attempt = 1; ; attempt++) {
      try {
        return await this.limit(() => request({ abortSignal: AbortSignal.timeout(DEADLINE_MS) }));
      } catch (cause) {
        const error = translate(cause, this.address.bucket, key);
        if (error.code !== 'UNAVAILABLE' || attempt === MAX_ATTEMPTS) throw error;
      }
      await sleep(backoff.next());
    }
  }
}

function translate(cause: unknown, bucket: string, key: string): DhtError {
  const { name, message } = cause as Error;
  const status = statusOf(cause);
  const fail = (reason: Reason, text: string): DhtError => new DhtError(reason, text, { cause, bucket, key });
  if (name === 'NoSuchBucket') return fail('store-refused', `the bucket ${bucket} does not exist; create it`);
  if (status === 404) return fail('stored-file-not-found', `the chunk store has no ${key}`);
  const isRefusal = status >= 300 && status < 500 && status !== 408 && status !== 429;
  if (isRefusal || name === 'CredentialsProviderError') {
    const advice = 'check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_REGION and its quota';
    return fail('store-refused', `the bucket ${bucket} refused a request (${name}); ${advice}`);
  }
  const problem = `the bucket ${bucket} is out of reach (${message || name})`;
  return fail('store-unavailable', `${problem}; check the S3 store`);
}

function statusOf(error: unknown): number {
  return (error as Partial<s3.S3ServiceException>).$metadata?.httpStatusCode ?? 0;
}
