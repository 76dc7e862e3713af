import type { ByteString } from '../bytes.ts';
import type { ObjectId } from '../git/object.ts';
import type { RefName } from '../git/ref-name.ts';

export type RefValue =
  | { kind: 'id'; id: ObjectId; peeled?: ObjectId }
  | { kind: 'symref'; target: RefName }
  /** A tombstone, which hides the ref in older tables. */
  | { kind: 'deleted' };

export interface RefRecord {
  name: RefName;
  updateIndex: number;
  value: RefValue;
}

export interface LogEntry {
  /** The zero id if the update created the ref. */
  oldId: ObjectId;
  /** The zero id if the update deleted the ref. */
  newId: ObjectId;
  committer: ByteString;
  email: ByteString;
  /** Unix seconds. */
  time: number;
  /** Minutes east of UTC. */
  zoneMinutes: number;
  /** Without the final newline. */
  message: ByteString;
}

export interface LogRecord {
  name: RefName;
  updateIndex: number;
  /** Absent in a tombstone, which hides this entry in older tables. */
  entry?: LogEntry;
}

/** A log record that is not a deletion. */
export type LiveLog = Required<LogRecord>;
