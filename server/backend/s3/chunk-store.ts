import * as s3 from '@aws-sdk/client-s3';
import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { Backoff } from '../../../shared/async/backoff.ts';
import { asBuffer } from '../../../shared/bytes.ts';
import { DhtError, hasReason, ignoring } from '../../../shared/errors.ts';
import { checkChunkKey, checkRange, isChunkPrefix } from '../chunk-store.ts';
import type { ByteRange, ChunkStore, StoredFile } from '../chunk-store.ts';
import { fixedEngine } from '../engine.ts';
import { isThrottling, statusOf, storeWaitMs, translate } from './failures.ts';

/** The deadline of one attempt. Ceph holds a request for some seconds while it replaces a failed OSD. */
const DEADLINE_MS = 30_000;
/** This is below the client's 50 sockets, so that no deadline runs while a request waits for one. */
const CONCURRENT_REQUESTS = 48;
const MAX_ATTEMPTS = 4;
/** A store that asks for fewer requests is given this long to recover. */
const THROTTLED_MS = 60_000;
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

  localFile(): Promise<undefined> {
    return Promise.resolve(undefined);
  }

  async delete(key: string): Promise<void> {
    const object = this.object(key);
    await this.deleteObject(key, object);
  }

  async eraseDeleted(prefix: string): Promise<string | undefined> {
    const { bucket: Bucket, prefix: root } = this.address;
    let markers = {};
    for (let more = true; more;) {
      const command = new s3.ListObjectVersionsCommand({ Bucket, Prefix: root + prefix, ...markers });
      const page = await this.send(prefix, (options) => this.client.send(command, options)).catch(
        ignoringRefusal,
      );
      if (!page)
        return `the bucket ${Bucket} does not list old versions; if it has versioning, allow s3:ListBucketVersions and purge again`;
      // A delete marker holds no data, and deleting it first would bring the file back.
      const old = (page.Versions ?? []).filter(({ IsLatest }) => !IsLatest);
      await Promise.all(old.map((version) => this.deleteVersion(version)));
      markers = { KeyMarker: page.NextKeyMarker, VersionIdMarker: page.NextVersionIdMarker };
      more = page.IsTruncated ?? false;
    }
    return undefined;
  }

  async *list(prefix: string): AsyncGenerator<StoredFile> {
    const { bucket: Bucket, prefix: root } = this.address;
    if (!isChunkPrefix(prefix)) return;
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

  private async deleteObject(key: string, input: s3.DeleteObjectCommandInput): Promise<void> {
    // Google Cloud Storage answers 404 for an absent key, which a repeated request also meets.
    await this.send(key, (options) => this.client.send(new s3.DeleteObjectCommand(input), options)).catch(
      ignoring('NOT_FOUND'),
    );
  }

  private async deleteVersion({ Key = '', VersionId }: s3.ObjectVersion): Promise<void> {
    const { bucket } = this.address;
    await this.deleteObject(Key, { Bucket: bucket, Key, VersionId }).catch((cause: unknown) => {
      if (!hasReason(cause, 'store-refused')) throw cause;
      const problem = `the bucket ${bucket} refuses to delete old versions, so it still holds the purged data`;
      const advice = 'allow s3:DeleteObjectVersion or lift its object lock, and purge again';
      throw new DhtError('store-refused', problem, { cause, bucket, advice });
    });
  }

  private object(key: string): { Bucket: string; Key: string } {
    checkChunkKey(key);
    return { Bucket: this.address.bucket, Key: this.address.prefix + key };
  }

  /** Retries here and not in the SDK, which does not retry a response whose body breaks off. */
  private async send<T>(key: string, request: Attempt<T>): Promise<T> {
    const backoff = new Backoff(200, 3000);
    const deadline = Date.now() + THROTTLED_MS;
    for (let attempt = 1; ; attempt++) {
      try {
        return await this.limit(() => request({ abortSignal: AbortSignal.timeout(DEADLINE_MS) }));
      } catch (cause) {
        const error = translate(cause, this.address.bucket, key);
        const waitMs = Math.max(backoff.next(), storeWaitMs(cause));
        const givesUp = isThrottling(cause) ? Date.now() + waitMs > deadline : attempt >= MAX_ATTEMPTS;
        if (error.code !== 'UNAVAILABLE' || givesUp) throw error;
        await sleep(waitMs);
      }
    }
  }
}

function ignoringRefusal(error: unknown): undefined {
  if (!hasReason(error, 'store-refused')) throw error;
}
