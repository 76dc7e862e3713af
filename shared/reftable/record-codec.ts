import { shown, type ByteString } from '../bytes.ts';
import { MAX_REF_NAME_BYTES, type RefName } from '../git/ref-name.ts';
import { damaged, unwritable, type FieldReader, type FieldWriter } from './fields.ts';
import type { Header } from './layout.ts';
import type { LogRecord, RefRecord, RefValue } from './records.ts';

/** How one kind of record maps to the key, 3-bit value type and value that a block stores. */
export interface RecordCodec<T> {
  key(record: T): ByteString;
  valueType(record: T): number;
  write(record: T, fields: FieldWriter, header: Header): void;
  read(key: ByteString, valueType: number, fields: FieldReader, header: Header): T;
  /** Steps over a value without building it. */
  skip(valueType: number, fields: FieldReader, header: Header): void;
}

/** Names the last key of the block at `position`. */
export interface IndexRecord {
  lastKey: ByteString;
  position: number;
}

const TOMBSTONE = 0;
const ONE_ID = 1;
const PEELED_ID = 2;
const SYMREF = 3;
const LOG_UPDATE = 1;

/** A NUL and the inverted 64-bit update index. */
const LOG_KEY_SUFFIX_BYTES = 9;
export const MAX_KEY_BYTES = MAX_REF_NAME_BYTES + LOG_KEY_SUFFIX_BYTES;

/** The largest offset that `hhmm` can express. */
const MAX_ZONE_MINUTES = 99 * 60 + 59;

/** Sorts by name, then newest first. */
export function logKey(name: RefName, updateIndex: number): ByteString {
  const high = ~Math.floor(updateIndex / 2 ** 32);
  const low = ~updateIndex;
  return `${name}\0${wordBytes(high)}${wordBytes(low)}`;
}

function wordBytes(word: number): ByteString {
  return String.fromCharCode(word >>> 24, (word >>> 16) & 0xff, (word >>> 8) & 0xff, word & 0xff);
}

/** Says why a record cannot have this name and update index, or returns undefined if it can. */
function keyFault(name: RefName, updateIndex: number, min: number, max: number): string | undefined {
  if (name === '' || name.length > MAX_REF_NAME_BYTES || name.includes('\0')) {
    return `a ref name must have 1 to ${MAX_REF_NAME_BYTES} bytes and no NUL`;
  }
  if (!Number.isInteger(updateIndex) || updateIndex < min || updateIndex > max) {
    return `update index ${updateIndex} of ${shown(name)} is outside ${min}..${max}`;
  }
  return undefined;
}

function readRefValue(valueType: number, fields: FieldReader, { hash }: Header): RefValue {
  switch (valueType) {
    case TOMBSTONE:
      return { kind: 'deleted' };
    case ONE_ID:
      return { kind: 'id', id: fields.id(hash) };
    case PEELED_ID:
      return { kind: 'id', id: fields.id(hash), peeled: fields.id(hash) };
    case SYMREF:
      return { kind: 'symref', target: fields.string() };
    default:
      throw damaged(`ref value type ${valueType} is unknown`);
  }
}

export const refCodec: RecordCodec<RefRecord> = {
  key: (record) => record.name,

  valueType({ value }) {
    if (value.kind === 'id') return value.peeled === undefined ? ONE_ID : PEELED_ID;
    return value.kind === 'symref' ? SYMREF : TOMBSTONE;
  },

  write({ name, updateIndex, value }, fields, header) {
    const fault = keyFault(name, updateIndex, header.minUpdateIndex, header.maxUpdateIndex);
    if (fault) throw unwritable(fault);
    fields.varint(updateIndex - header.minUpdateIndex);
    if (value.kind === 'symref') fields.string(value.target);
    if (value.kind === 'id') {
      fields.id(value.id, header.hash);
      if (value.peeled !== undefined) fields.id(value.peeled, header.hash);
    }
  },

  read(name, valueType, fields, header) {
    const updateIndex = header.minUpdateIndex + fields.varint();
    const fault = keyFault(name, updateIndex, header.minUpdateIndex, header.maxUpdateIndex);
    if (fault) throw damaged(fault);
    return { name, updateIndex, value: readRefValue(valueType, fields, header) };
  },

  skip(valueType, fields, header) {
    fields.varint();
    if (valueType === ONE_ID) fields.skip(header.hash.length);
    else readRefValue(valueType, fields, header);
  },
};

// The specification stores a zone in minutes, but Git stores the number that reads `hhmm`.
function encodeZone(minutes: number): number {
  return Math.trunc(minutes / 60) * 100 + (minutes % 60);
}

function decodeZone(hhmm: number): number {
  const minutes = Math.trunc(hhmm / 100) * 60 + (hhmm % 100);
  if (Math.abs(minutes) > MAX_ZONE_MINUTES) throw damaged(`time zone ${hhmm} is impossible`);
  return minutes;
}

function holdsLogEntry(valueType: number): boolean {
  if (valueType > LOG_UPDATE) throw damaged(`log value type ${valueType} is unknown`);
  return valueType === LOG_UPDATE;
}

/** A log record may lie below its table's range: it then replaces or hides an entry of an older table. */
export const logCodec: RecordCodec<LogRecord> = {
  key: (record) => logKey(record.name, record.updateIndex),

  valueType: (record) => (record.entry ? LOG_UPDATE : TOMBSTONE),

  write({ name, updateIndex, entry }, fields, header) {
    const fault = keyFault(name, updateIndex, 0, header.maxUpdateIndex);
    if (fault) throw unwritable(fault);
    if (!entry) return;
    const { time, zoneMinutes } = entry;
    if (!Number.isSafeInteger(time) || time < 0) throw unwritable(`${time} is not a time in Unix seconds`);
    if (!Number.isInteger(zoneMinutes) || Math.abs(zoneMinutes) > MAX_ZONE_MINUTES) {
      throw unwritable(`${zoneMinutes} is not a time zone in minutes`);
    }
    fields.id(entry.oldId, header.hash);
    fields.id(entry.newId, header.hash);
    fields.string(entry.committer);
    fields.string(entry.email);
    fields.varint(time);
    fields.int16(encodeZone(zoneMinutes));
    // Git ends each message with a newline, and drops the last byte when it shows one.
    fields.string(`${entry.message}\n`);
  },

  read(key, valueType, fields, header) {
    const nameLength = key.length - LOG_KEY_SUFFIX_BYTES;
    if (key[nameLength] !== '\0') throw damaged('a log key lacks its update index');
    const name = key.slice(0, nameLength);
    let updateIndex = 0;
    for (let i = nameLength + 1; i < key.length; i++)
      updateIndex = updateIndex * 256 + (0xff - key.charCodeAt(i));
    const fault = keyFault(name, updateIndex, 0, header.maxUpdateIndex);
    if (fault) throw damaged(fault);
    if (!holdsLogEntry(valueType)) return { name, updateIndex };
    const entry = {
      oldId: fields.id(header.hash),
      newId: fields.id(header.hash),
      committer: fields.string(),
      email: fields.string(),
      time: fields.varint(),
      zoneMinutes: decodeZone(fields.int16()),
      message: fields.string(),
    };
    if (entry.message.endsWith('\n')) entry.message = entry.message.slice(0, -1);
    return { name, updateIndex, entry };
  },

  skip(valueType, fields, header) {
    if (!holdsLogEntry(valueType)) return;
    fields.skip(2 * header.hash.length);
    fields.skip(fields.varint()); // committer
    fields.skip(fields.varint()); // email
    fields.varint(); // time
    fields.int16(); // zone
    fields.skip(fields.varint()); // message
  },
};

export const indexCodec: RecordCodec<IndexRecord> = {
  key: (record) => record.lastKey,
  valueType: () => 0,
  write: (record, fields) => fields.varint(record.position),
  read: (lastKey, _valueType, fields) => ({ lastKey, position: fields.varint() }),
  skip: (_valueType, fields) => void fields.varint(),
};
