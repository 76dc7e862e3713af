// The stored files that hold an LFS object's content. They are outside the repository's own key prefix, where a sweep
// by an older node would delete them.
import { createHash } from 'node:crypto';
import { DhtError, ignoring } from '../../shared/errors.ts';
import type { ChunkStore } from '../backend/chunk-store.ts';
import { MIB } from '../limits.ts';
import { damagedFile } from '../odb/stored-files.ts';
import type { LfsContent } from './records.ts';

export const PART_BYTES = MIB;
const FORMAT = 1;
const HEADER_BYTES = 33;

export function partsPrefix(repositoryId: string): string {
  return `lfs/${repositoryId}/`;
}

/** The start of the keys of an object's parts. */
export function partsStem({ repositoryId, oid, upload }: Omit<LfsContent, 'size'>): string {
  return `${partsPrefix(repositoryId)}${oid.slice(0, 2)}/${oid}-${upload}.`;
}

export function stemOfKey(key: string): string {
  return key.slice(0, key.lastIndexOf('.') + 1);
}

export function partKeys(content: LfsContent): string[] {
  const stem = partsStem(content);
  return Array.from({ length: Math.ceil(content.size / PART_BYTES) }, (_, number) => stem + number);
}

export function writePart(chunks: ChunkStore, key: string, data: Buffer): Promise<void> {
  return chunks.put(key, Buffer.concat([Buffer.of(FORMAT), digestOf(key, data), data]));
}

/** Each part is verified by itself, so a range of an object is as safe to send as all of it. */
export async function readPart(chunks: ChunkStore, key: string): Promise<Buffer> {
  // The first read may have been damaged in transit.
  for (let attempt = 0; attempt < 2; attempt++) {
    const bytes = await chunks.get(key).catch(ignoring('NOT_FOUND'));
    if (!bytes) throw damagedFile(key, 'missing');
    const data = bytes.subarray(HEADER_BYTES);
    if (bytes[0] === FORMAT && digestOf(key, data).equals(bytes.subarray(1, HEADER_BYTES))) return data;
  }
  throw damagedFile(key, 'damaged');
}

/** Reads all parts of an object with `read`, and checks them against the object's id. */
export async function verifyContent(
  content: LfsContent,
  read: (key: string) => Promise<Buffer>,
): Promise<void> {
  const hash = createHash('sha256');
  for (const key of partKeys(content)) hash.update(await read(key));
  if (hash.digest('hex') !== content.oid)
    throw new DhtError('damaged-stored-data', 'its content has another hash');
}

function digestOf(key: string, data: Buffer): Buffer {
  return createHash('sha256').update(key).update(data).digest();
}
