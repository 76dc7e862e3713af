// Reads and writes the records of stored.proto, each of which states its format version.
import '../../shared/protobuf-runtime.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Entry, MetadataStore } from './metadata-store.ts';

export * as stored from '../../shared/generated/stored.js';

export const FORMAT = 1;
/** The format of pack indexes and bitmaps. They are also read in format 1. */
export const PAGED_FORMAT = 2;

export type Decoder<T> = { decode(bytes: Uint8Array): T & { format: number } };
export type Encoder<T> = { encode(record: T): { finish(): Uint8Array } };

/** The present time as records hold it, in Unix seconds. */
export function unixTime(): number {
  return Math.floor(Date.now() / 1000);
}

export function damagedRecord(what: string, cause?: unknown): DhtError {
  return new DhtError('damaged-stored-data', `${what} is damaged; restore it from a backup`, { cause });
}

export function encodeRecord<T>(type: Encoder<T>, fields: NoInfer<T>, format = FORMAT): Uint8Array {
  return type.encode({ ...fields, format }).finish();
}

export function decodeRecord<T>(type: Decoder<T>, bytes: Uint8Array, what: string, newest = FORMAT): T {
  let record;
  try {
    record = type.decode(bytes);
  } catch (cause) {
    throw damagedRecord(what, cause);
  }
  if (record.format >= FORMAT && record.format <= newest) return record;
  const message = `${what} has format ${record.format}, and this node reads format ${newest}; upgrade the node`;
  throw new DhtError('unsupported-format', message, { version: record.format, supported: newest });
}

export function decodeEntry<T>(type: Decoder<T>, { key, value }: Entry): T {
  return decodeRecord(type, value, `the record ${key}`);
}

/** Runs `decode`, and returns the error of a damaged or newer record instead of throwing it, so that a scan can go on. */
export function tryDecoding<T>(decode: () => T): T | DhtError {
  try {
    return decode();
  } catch (error) {
    return DhtError.from(error);
  }
}

export async function getRecord<T>(
  meta: MetadataStore,
  key: string,
  type: Decoder<T>,
): Promise<T | undefined> {
  const entry = await meta.get(key);
  return entry && decodeEntry(type, entry);
}

/** Writes a record whatever the key holds now. */
export async function putRecord<T>(
  meta: MetadataStore,
  key: string,
  type: Encoder<T>,
  fields: NoInfer<T>,
): Promise<void> {
  await meta.transact({ expect: [], put: [{ key, value: encodeRecord(type, fields) }] });
}
