import crc32 from 'crc-32';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { hasCode } from '../../../shared/errors.ts';
import { compact } from '../../../shared/reftable/compaction.ts';
import { readLayout } from '../../../shared/reftable/layout.ts';
import { Reftable } from '../../../shared/reftable/reader.ts';
import { fixtureTables } from './fixtures.ts';
import { logOf, refTo, sorted, tableOf } from './samples.ts';

const refs = sorted(Array.from({ length: 40 }, (_, i) => refTo(`refs/heads/${i}`)));
const logs = refs.slice(0, 8).map(({ name }) => logOf(name));
const indexed = tableOf({ refs, logs, blockSize: 80 });

/** Whether the table is found to be damaged. Any other failure is thrown. */
function isRefused(bytes: Buffer) {
  try {
    const table = new Reftable(bytes);
    for (const name of ['HEAD', 'refs/changes/5', 'refs/heads/12', 'refs/heads/main', 'z']) {
      table.refs(name).next();
      table.logs(name).next();
    }
    compact([table]);
    return false;
  } catch (error) {
    if (hasCode(error, 'CORRUPT')) return true;
    throw error;
  }
}

/** Repairs the checksum of a version 1 footer, so that damage to its fields is reached. */
function resealed(bytes: Buffer) {
  bytes.writeInt32BE(crc32.buf(bytes.subarray(-68, -4)), bytes.length - 4);
  return bytes;
}

test('a table cut at any length is refused', () => {
  expect(isRefused(indexed)).toBe(false);
  for (let length = 0; length < indexed.length; length++)
    expect(isRefused(indexed.subarray(0, length))).toBe(true);
});

test('a change to any byte of the header or footer is refused', () => {
  for (let at = -68; at < 24; at++) {
    const bytes = Buffer.from(indexed);
    bytes[(at + bytes.length) % bytes.length] ^= 1;
    expect(isRefused(bytes)).toBe(true);
  }
});

test.each([
  ['our indexed table', indexed, 1000],
  ['a single block', tableOf({ refs }), 500],
  ['only logs', tableOf({ logs, blockSize: 256 }), 500],
  ["git's small table", fixtureTables('stack-sha1')[0], 500],
  ["git's indexed table", fixtureTables('indexed-sha1')[0], 60],
])('random damage to %s is refused or leaves a valid table', (_, original, numRuns) => {
  const position = fc.oneof(fc.noBias(fc.nat(original.length - 1)), fc.nat(original.length - 1));
  const byte = fc.oneof(fc.nat(255), fc.constantFrom(0, 0x80, 0xff, 0x67, 0x69, 0x72));
  const edits = fc.array(fc.tuple(position, byte, fc.constantFrom(1, 1, 1, 3, 12)), {
    minLength: 1,
    maxLength: 3,
  });
  let refused = 0;
  const property = fc.property(edits, (edits) => {
    const bytes = Buffer.from(original);
    for (const [at, value, run] of edits) bytes.fill(value, at, Math.min(at + run, bytes.length));
    if (isRefused(resealed(bytes))) refused++;
  });
  fc.assert(property, { seed: 3, numRuns });
  expect(refused).toBeGreaterThan(numRuns / 4);
});

test.each(['i', 'g', '\0'])('a ref block retyped as %j does not end a scan quietly', (type) => {
  const bytes = Buffer.from(indexed);
  const secondBlock = bytes.readUIntBE(25, 3);
  bytes.write(type, secondBlock);
  expect(() => [...new Reftable(bytes).refs()]).toThrow(/ends early/);
});

test('an index that points at itself is refused', () => {
  const bytes = tableOf({ refs: [refTo('a'), refTo('b')], blockSize: 1 });
  const index = readLayout(bytes).refs?.index ?? 0;
  const firstPointer = index + 7;
  expect(index).toBeLessThan(128);
  bytes[firstPointer] = index;
  expect(() => new Reftable(bytes).refs('a').next()).toThrow(/index points forward/);
});

test.each([
  [100, /does not inflate/],
  [0xffffff, /shorter than it claims/],
])('a log block that wrongly claims %d bytes is refused', (length, message) => {
  const bytes = tableOf({ logs });
  bytes.writeUIntBE(length, 25, 3);
  expect(() => [...new Reftable(bytes).logs()]).toThrow(message);
});
