// The records of LFS objects in the metadata store. An object exists from the moment that its record does.
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { KEYS_PER_TRANSACTION, type Entry, type MetadataStore } from '../backend/metadata-store.ts';
import { decodeEntry, encodeRecord, stored, tryDecoding } from '../backend/records.ts';

export const LFS_OBJECTS = 'lfs/';
export const LFS_LOCKS = 'lfs-locks/';

/** What a pointer file says of an object. */
export interface Pointer {
  oid: string;
  size: number;
}

/** What locates the parts of an object. */
export interface LfsContent extends Pointer {
  repositoryId: string;
  upload: string;
}

/** stored.proto explains the fields. */
export interface LfsObject extends LfsContent, Pick<stored.LfsObject, 'created' | 'used' | 'damaged'> {
  revision: number;
}

export function isOid(text: unknown): text is string {
  return typeof text === 'string' && /^[0-9a-f]{64}$/.test(text);
}

export function objectKey({ repositoryId, oid }: Pick<LfsContent, 'repositoryId' | 'oid'>): string {
  return `${LFS_OBJECTS}${repositoryId}/${oid}`;
}

export function decodeObject(entry: Entry): LfsObject {
  const [, repositoryId, oid] = entry.key.split('/');
  const { size, upload, created, used, damaged } = decodeEntry(stored.LfsObject, entry);
  return { repositoryId, oid, size, upload, created, used, damaged, revision: entry.revision };
}

export function encodeObject({
  size,
  upload,
  created,
  used,
  damaged,
}: Omit<LfsObject, 'revision'>): Uint8Array {
  return encodeRecord(stored.LfsObject, { size, upload, created, used, damaged });
}

/** When the object was last uploaded, offered or read, in Unix seconds. */
export function lastUse({ created, used }: LfsObject): number {
  return Math.max(created, used);
}

/** With `onUnreadable`, it goes on after a record that cannot be read. Otherwise it throws. */
export async function listObjects(
  meta: MetadataStore,
  repositoryId: string,
  onUnreadable?: (error: DhtError) => void,
): Promise<LfsObject[]> {
  const objects = [];
  for await (const entry of meta.scan(`${LFS_OBJECTS}${repositoryId}/`)) {
    const object = tryDecoding(() => decodeObject(entry));
    if (!(object instanceof DhtError)) objects.push(object);
    else if (onUnreadable) onUnreadable(object);
    else throw object;
  }
  return objects;
}

/** Changes a record, or without `changes` deletes it. Resolves to false if the record has changed since it was read. */
export async function changeObject(
  meta: MetadataStore,
  object: LfsObject,
  changes?: Partial<LfsObject>,
): Promise<boolean> {
  const key = objectKey(object);
  const write = changes
    ? { put: [{ key, value: encodeObject({ ...object, ...changes }) }] }
    : { delete: [key] };
  return (await meta.transact({ expect: [{ key, revision: object.revision }], ...write })) !== undefined;
}

/** Deletes the records of all objects and locks of a repository that no longer exists. */
export async function deleteLfsRecords(meta: MetadataStore, repositoryId: string): Promise<void> {
  const keys = [];
  for (const prefix of [LFS_OBJECTS, LFS_LOCKS])
    for await (const { key } of meta.scan(`${prefix}${repositoryId}/`)) keys.push(key);
  while (keys.length > 0) await meta.transact({ expect: [], delete: keys.splice(-KEYS_PER_TRANSACTION) });
}

export function noSuchObject(oid: string): DhtError {
  const advice = 'run "git lfs push --all" in a clone that has it';
  return new DhtError('lfs-object-not-found', `the LFS object ${printable(oid)} is not stored`, {
    oid,
    advice,
  });
}
