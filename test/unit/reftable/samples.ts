import fc from 'fast-check';
import { digest, SHA1, toHex, type HashAlgorithm } from '../../../shared/git/object.ts';
import type { LogEntry, LogRecord, RefRecord, RefValue } from '../../../shared/reftable/records.ts';
import { writeReftable, type TableContents } from '../../../shared/reftable/writer.ts';

export function idOf(seed: number | string, hash = SHA1) {
  return toHex(digest(hash, Buffer.from(String(seed))));
}

export function refTo(name: string, updateIndex = 1): RefRecord {
  return { name, updateIndex, value: { kind: 'id', id: idOf(name) } };
}

export function logOf(name: string, updateIndex = 1, overrides: Partial<LogEntry> = {}): Required<LogRecord> {
  const who = { committer: 'ci', email: 'ci@example.com', time: 1_700_000_000, zoneMinutes: 0 };
  const entry = { oldId: SHA1.zero, newId: idOf(updateIndex), ...who, message: 'push', ...overrides };
  return { name, updateIndex, entry };
}

/** A SHA-1 table for update 1, unless told otherwise. */
export function tableOf(contents: Partial<TableContents>) {
  return writeReftable({ hash: SHA1, minUpdateIndex: 1, maxUpdateIndex: 1, refs: [], logs: [], ...contents });
}

/** Key order, worked out on bytes. */
export function sorted<T extends { name: string; updateIndex: number }>(records: Iterable<T>): T[] {
  const bytes = (record: T) => Buffer.from(record.name, 'latin1');
  return [...records].sort((a, b) => bytes(a).compare(bytes(b)) || b.updateIndex - a.updateIndex);
}

/** Few letters, so that names collide and are prefixes of each other. */
export const anyName = fc
  .string({ unit: fc.constantFrom('a', 'b', '/', '\x80', '\xff', 'long-'.repeat(30)), maxLength: 4 })
  .map((tail) => `refs/${tail}`);

const anyBytes = fc.uint8Array({ maxLength: 20 }).map((bytes) => Buffer.from(bytes).toString('latin1'));

export function anyValue(hash: HashAlgorithm): fc.Arbitrary<RefValue> {
  const id = fc.nat().map((seed) => idOf(seed, hash));
  return fc.oneof(
    id.map((id): RefValue => ({ kind: 'id', id })),
    fc.tuple(id, id).map(([id, peeled]): RefValue => ({ kind: 'id', id, peeled })),
    anyName.map((target): RefValue => ({ kind: 'symref', target })),
    fc.constant<RefValue>({ kind: 'deleted' }),
  );
}

export function anyEntry(hash: HashAlgorithm): fc.Arbitrary<LogEntry> {
  const id = fc.nat().map((seed) => idOf(seed, hash));
  return fc.record({
    oldId: id,
    newId: id,
    committer: anyBytes,
    email: anyBytes,
    time: fc.maxSafeNat(),
    zoneMinutes: fc.integer({ min: -720, max: 840 }),
    message: anyBytes,
  });
}

/** Valid contents for a table of the updates `min` to `max`, whose logs may reach down to `logMin`. */
export function anyContents(hash: HashAlgorithm, min: number, max: number, maxLength: number, logMin = min) {
  const ref = fc.record({ name: anyName, updateIndex: fc.integer({ min, max }), value: anyValue(hash) });
  const log = fc.record(
    { name: anyName, updateIndex: fc.integer({ min: logMin, max }), entry: anyEntry(hash) },
    { requiredKeys: ['name', 'updateIndex'] },
  );
  const length = { maxLength, size: 'max' } as const;
  return fc.record({
    hash: fc.constant(hash),
    minUpdateIndex: fc.constant(min),
    maxUpdateIndex: fc.constant(max),
    blockSize: fc.constantFrom(1, 100, 256, 4096),
    refs: fc.uniqueArray(ref, { ...length, selector: ({ name }) => name }).map(sorted),
    logs: fc.uniqueArray(log, { ...length, selector: (log) => `${log.updateIndex} ${log.name}` }).map(sorted),
  });
}
