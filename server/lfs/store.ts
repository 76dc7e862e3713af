import { createHash, randomBytes } from 'node:crypto';
import pLimit from 'p-limit';
import { ByteReader, type Pieces } from '../../shared/bytes.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import type { Stores } from '../backend/installation.ts';
import { unixTime } from '../backend/records.ts';
import { checkLimit, type Limits } from '../limits.ts';
import { collected } from '../repository/commit-queue.ts';
import { manifestKey } from '../repository/manifest.ts';
import { RESERVED } from '../repository/name-index.ts';
import type { Repository } from '../repository/repository.ts';
import { Retries } from '../repository/retries.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Workers } from '../worker/workers.ts';
import { PART_BYTES, partKeys, partsStem, readPart, writePart } from './parts.ts';
import { changeObject, decodeObject, encodeObject, objectKey } from './records.ts';
import type { LfsContent, LfsObject } from './records.ts';

/** One transfer reads or writes this many parts at a time. */
const CONCURRENT_PARTS = 4;
/** A part is in memory as it arrived, with its header, and encrypted. */
const COPIES_IN_MEMORY = 3;
/** The time of an object's last use is rewritten only when it is older than this. */
const USE_PRECISION_SECONDS = 600;

export interface Upload {
  repository: Repository;
  /** The snapshot with which the repository was pinned. There is none before the first push. */
  seen: Snapshot | undefined;
  oid: string;
  /** The size that the sender has stated, if any. */
  size: number | undefined;
  input: Pieces;
  signal: AbortSignal;
  /** Is called when more parts can be read. It never counts the last, since the hash is not verified yet. */
  onParts?(upload: string, parts: number): void;
}

/** The bytes from `start` up to, but without, `end`. */
export interface Range {
  start: number;
  end: number;
}

/** An object that can be read, although it may still be arriving from a host. */
export interface LfsReader {
  size: number;
  read(range: Range, signal: AbortSignal): AsyncIterable<Buffer>;
}

/** Reads and writes LFS objects, a few parts at a time. The caller holds a pin on the repository meanwhile. */
export class LfsStore {
  /** The reads that are running, each with the start of the keys that it reads. */
  private readonly reads = new Set<{ stem: string }>();

  constructor(
    private readonly stores: Pick<Stores, 'meta' | 'chunks'>,
    private readonly memory: Pick<Workers, 'jobMemory' | 'fetchMemory'>,
    private readonly limits: Limits,
  ) {}

  async find({ knownId }: Repository, oid: string): Promise<LfsObject | undefined> {
    const entry = knownId && (await this.stores.meta.get(objectKey({ repositoryId: knownId, oid })));
    return entry ? decodeObject(entry) : undefined;
  }

  /** Finds an intact object, and records its use, so that garbage collection keeps it for a push that is to follow. */
  async use(repository: Repository, oid: string): Promise<LfsObject | undefined> {
    for (;;) {
      const object = await this.find(repository, oid);
      if (!object || object.damaged) return undefined;
      const used = unixTime();
      if (used - object.used < USE_PRECISION_SECONDS) return object;
      if (await changeObject(this.stores.meta, object, { used })) return object;
    }
  }

  /** Stores an object, in place of any with the same id. If it throws, the object is as it was. */
  async put(upload: Upload): Promise<LfsContent> {
    const { repository, oid, size = 0 } = upload;
    checkLimit(this.limits, 'lfsObjectMib', size);
    const content = {
      repositoryId: await repository.id(),
      oid,
      size: 0,
      upload: randomBytes(6).toString('hex'),
    };
    try {
      await this.writeParts(content, upload);
    } catch (error) {
      // A sweep finds any parts that cannot be deleted now.
      await this.deleteParts(content).catch(() => {});
      throw error;
    }
    await this.commit(content, upload);
    return content;
  }

  reader(content: LfsContent): LfsReader {
    return { size: content.size, read: (range, signal) => this.read(content, range, signal) };
  }

  /** `partsBefore` resolves to the number of parts that can be read, once that exceeds the given one. */
  async *read(
    content: LfsContent,
    { start, end }: Range,
    signal: AbortSignal,
    partsBefore?: (number: number) => Promise<number>,
  ): AsyncGenerator<Buffer> {
    const read = { stem: partsStem(content) };
    this.reads.add(read);
    try {
      for (let at = start; at < end;) {
        const first = Math.floor(at / PART_BYTES);
        const available = (await partsBefore?.(first)) ?? Infinity;
        const length = Math.min(available, Math.ceil(end / PART_BYTES), first + CONCURRENT_PARTS) - first;
        // Each group reserves its memory anew, so that long downloads take turns with other requests.
        const release = await this.memory.fetchMemory.reserve(
          Math.min(content.size, length * PART_BYTES),
          signal,
        );
        try {
          const keys = Array.from({ length }, (_, index) => read.stem + (first + index));
          const parts = await Promise.all(keys.map((key) => readPart(this.stores.chunks, key)));
          for (const part of parts) {
            const offset = at % PART_BYTES;
            const piece = part.subarray(offset, offset + end - at);
            at += PART_BYTES - offset;
            yield piece;
          }
        } finally {
          release();
        }
      }
    } catch (error) {
      if (hasReason(error, 'damaged-stored-data')) await this.markDamaged(content).catch(() => {});
      throw error;
    } finally {
      this.reads.delete(read);
    }
  }

  /** Deletes an object of a cached copy at once, unless this node is sending it. Resolves to whether it did. */
  async evict(object: LfsObject): Promise<boolean> {
    const stem = partsStem(object);
    if ([...this.reads].some((read) => read.stem === stem)) return false;
    if (!(await changeObject(this.stores.meta, object))) return false;
    await this.deleteParts(object);
    return true;
  }

  /** Counts the bytes in `content.size`. When it ends, no write is running. */
  private async writeParts(content: LfsContent, upload: Upload): Promise<void> {
    const { oid, size, signal } = upload;
    const input = new ByteReader(upload.input);
    const hash = createHash('sha256');
    const stem = partsStem(content);
    const writes: Promise<void>[] = [];
    const reserved = COPIES_IN_MEMORY * Math.min(PART_BYTES, size ?? PART_BYTES);
    try {
      for (let number = 0; await input.fill(1); number++) {
        // More bytes follow the earlier parts, so none of them is the last.
        if (number > 0 && upload.onParts)
          Promise.all(writes).then(
            () => upload.onParts?.(content.upload, number),
            () => {},
          );
        if (writes.length === CONCURRENT_PARTS) await writes.shift();
        const release = await this.memory.jobMemory.reserve(reserved, signal);
        let data: Buffer;
        try {
          await input.fill(PART_BYTES);
          data = input.take(PART_BYTES);
          hash.update(data);
          checkLimit(this.limits, 'lfsObjectMib', (content.size += data.length));
          if (content.size > (size ?? Infinity))
            throw mismatch(oid, `it has more than the stated ${size} bytes`);
        } catch (error) {
          release();
          throw error;
        }
        const write = writePart(this.stores.chunks, stem + number, data).finally(release);
        // Its failure is thrown when it is awaited.
        write.catch(() => {});
        writes.push(write);
      }
      await Promise.all(writes);
    } finally {
      await Promise.allSettled(writes);
    }
    if (content.size < (size ?? 0)) throw mismatch(oid, `it has ${content.size} of the stated ${size} bytes`);
    const actual = hash.digest('hex');
    if (actual !== oid) throw mismatch(oid, `its SHA-256 is ${actual}`);
  }

  /** Like a push, this expects the manifest, so that it cannot commit after a sweep's fence or a deletion. */
  private async commit(content: LfsContent, { repository, seen }: Upload): Promise<void> {
    const { meta } = this.stores;
    const { repositoryId } = content;
    const key = objectKey(content);
    for (const retries = new Retries(); ; await retries.wait()) {
      const now = await repository.find();
      if (repository.stale)
        throw new DhtError(
          'repository-changed',
          'the repository was renamed or deleted meanwhile; check its URL',
        );
      if ((seen?.manifest.sweepEpoch ?? 0) < (now?.manifest.fencedEpoch ?? 0))
        throw collected('garbage collection ran during this upload; nothing was changed, try again');
      // Rewriting the reservation of a name keeps housekeeping from cancelling it at this moment.
      const reservation = now ? undefined : await meta.get(RESERVED + repositoryId);
      if (!now && !reservation) continue;
      const value = encodeObject({ ...content, created: unixTime(), used: 0, damaged: false });
      const own = reservation ? [reservation] : [];
      const expect = [{ key: manifestKey(repositoryId), revision: now?.revision ?? 0 }, ...own];
      if (await meta.transact({ expect, put: [{ key, value }, ...own] })) return;
    }
  }

  private async markDamaged(content: LfsContent): Promise<void> {
    const { meta } = this.stores;
    const entry = await meta.get(objectKey(content));
    const object = entry && decodeObject(entry);
    if (object?.upload === content.upload) await changeObject(meta, object, { damaged: true });
  }

  private async deleteParts(content: LfsContent): Promise<void> {
    await pLimit(2 * CONCURRENT_PARTS).map(partKeys(content), (key) => this.stores.chunks.delete(key));
  }
}

function mismatch(oid: string, problem: string): DhtError {
  const message = `the content is not that of the LFS object ${oid}: ${problem}`;
  return new DhtError('lfs-object-mismatch', message, {
    oid,
    advice: 'nothing was stored, check it with "git lfs fsck"',
  });
}
