import '../../shared/protobuf-runtime.ts';
import { DhtError } from '../../shared/errors.ts';

export * as stored from '../../shared/generated/stored.js';

/** The version of every record in stored.proto. */
export const FORMAT = 1;

export function damagedRecord(what: string, cause?: unknown): DhtError {
  return new DhtError('damaged-stored-data', `${what} is damaged; restore it from a backup`, { cause });
}

export function decodeRecord<T extends { format: number }>(
  type: { decode(bytes: Uint8Array): T },
  bytes: Uint8Array,
  what: string,
): T {
  let record: T;
  try {
    record = type.decode(bytes);
  } catch (cause) {
    throw damagedRecord(what, cause);
  }
  if (record.format === FORMAT) return record;
  throw new DhtError(
    'unsupported-format',
    `${what} has format ${record.format}, and this node reads format ${FORMAT}; upgrade the node`,
    { version: record.format, supported: FORMAT },
  );
}
