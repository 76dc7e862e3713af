import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { SHA1, SHA256 } from '../../../shared/git/object.ts';
import { FieldReader, FieldWriter } from '../../../shared/reftable/fields.ts';
import { Reftable } from '../../../shared/reftable/reader.ts';
import { writeReftable, type TableContents } from '../../../shared/reftable/writer.ts';
import { anyContents, anyName, idOf, logOf, refTo, sorted, tableOf } from './samples.ts';

test.each([
  [0, '00'],
  [127, '7f'],
  [128, '8000'],
  [16511, 'ff7f'],
  [16512, '808000'],
  [2 ** 32, '8efefeff00'],
  [Number.MAX_SAFE_INTEGER, '8efefefefefefe7f'],
])('the varint of %d is %s', (value, hex) => {
  const fields = new FieldWriter();
  fields.varint(value);
  expect(fields.toBuffer().toString('hex')).toBe(hex);
  expect(new FieldReader(fields.toBuffer(), 0, fields.length).varint()).toBe(value);
});

test.each([
  [SHA1, 0],
  [SHA256, 1],
  [SHA1, 2 ** 32 - 3],
  [SHA1, Number.MAX_SAFE_INTEGER - 7],
])('reads and seeks what it wrote (%j, from update %d)', (hash, min) => {
  const probes = fc.array(fc.tuple(anyName, fc.integer({ min: min - 1, max: min + 7 })), { minLength: 5 });
  const property = fc.property(anyContents(hash, min, min + 6, 80), probes, (contents, probes) => {
    const { refs, logs } = contents;
    const table = new Reftable(writeReftable(contents));
    expect(table).toMatchObject({ hash, minUpdateIndex: min, maxUpdateIndex: min + 6 });
    expect([...table.refs()]).toEqual(refs);
    expect([...table.logs()]).toEqual(logs);
    for (const ref of refs) expect(table.refs(ref.name).next().value).toEqual(ref);
    for (const log of logs) expect(table.logs(log.name, log.updateIndex).next().value).toEqual(log);
    for (const [name, atMost] of probes) {
      expect([...table.refs(name)]).toEqual(refs.filter((ref) => ref.name >= name));
      const own = logs.filter((log) => log.name === name);
      expect([...table.logs(name)]).toEqual(own);
      expect([...table.logs(name, atMost)]).toEqual(own.filter((log) => log.updateIndex <= atMost));
    }
  });
  fc.assert(property, { seed: 1, numRuns: 20 });
});

test('holds the longest names, identities and messages', () => {
  const long = (letter: string) => letter.repeat(1024);
  const names = ['a', 'b', 'c', 'd', 'e', 'f'].map(long);
  const refs = names.map((name) => ({
    name,
    updateIndex: 1,
    value: { kind: 'symref', target: name } as const,
  }));
  const logs = names.map((name) =>
    logOf(name, 1, { committer: long('c'), email: long('e'), message: long('m') }),
  );
  const table = new Reftable(tableOf({ refs, logs }));
  expect(names.map((name) => table.refs(name).next().value as unknown)).toEqual(refs);
  expect(names.flatMap((name) => [...table.logs(name)])).toEqual(logs);
});

test('a table without records is a header and a footer', () => {
  const table = new Reftable(tableOf({}));
  expect([table.size, ...table.refs(), ...table.logs()]).toEqual([92]);
});

test('a table for one push is small', () => {
  expect(tableOf({ refs: [refTo('refs/heads/main')], logs: [logOf('refs/heads/main')] }).length).toBeLessThan(
    260,
  );
});

describe('review refs', () => {
  const reviewRefs = (count: number) =>
    sorted(
      Array.from({ length: count }, (_, i) => {
        const change = 100_000 + Math.floor(i / 3);
        return refTo(`refs/changes/${String(change).slice(-2)}/${change}/${(i % 3) + 1}`);
      }),
    );
  const refs = reviewRefs(30_000);

  test('take at most half the size of packed-refs', () => {
    const packed = refs.reduce((sum, { name }) => sum + `${idOf(0)} ${name}\n`.length, 0);
    expect(tableOf({ refs }).length).toBeLessThan(packed / 2);
  });

  test('are found by decoding few keys', () => {
    const table = new Reftable(tableOf({ refs }));
    const keysRead = vi.spyOn(FieldReader.prototype, 'raw');
    for (const ref of refs.filter((_, i) => i % 997 === 0)) {
      keysRead.mockClear();
      expect(table.refs(ref.name).next().value).toEqual(ref);
      expect(keysRead.mock.calls.length).toBeGreaterThan(0);
      expect(keysRead.mock.calls.length).toBeLessThan(50);
    }
    keysRead.mockRestore();
  });
});

test.each<[string, Partial<TableContents>, RegExp]>([
  ['refs out of order', { refs: [refTo('b'), refTo('a')] }, /of a is repeated or out of order/],
  ['a repeated ref', { refs: [refTo('a'), refTo('a')] }, /repeated/],
  ['logs oldest first', { maxUpdateIndex: 2, logs: [logOf('a', 1), logOf('a', 2)] }, /of a is repeated/],
  ['a ref below the range', { refs: [refTo('a', 0)] }, /outside 1\.\.1/],
  ['a log above the range', { logs: [logOf('a', 2)] }, /outside/],
  ['an empty name', { refs: [refTo('')] }, /1 to 1024 bytes/],
  ['a long name', { refs: [refTo('a'.repeat(1025))] }, /1 to 1024 bytes/],
  ['a NUL in a name', { logs: [logOf('a\0b')] }, /no NUL/],
  ['text that is not bytes', { refs: [refTo('refs/heads/日本')] }, /encoded as bytes/],
  ['an id of another hash', { hash: SHA256, refs: [refTo('a')] }, /not a sha256 object id/],
  ['a fractional time', { logs: [logOf('a', 1, { time: 1.5 })] }, /Unix seconds/],
  ['an impossible zone', { logs: [logOf('a', 1, { zoneMinutes: 28_800 })] }, /time zone/],
  ['an inverted range', { minUpdateIndex: 2 }, /range/],
  ['a huge block size', { blockSize: 2 ** 24 }, /block size/],
])('the writer refuses %s', (_, contents, message) => {
  expect(() => tableOf(contents)).toThrow(message);
  expect(() => tableOf(contents)).toThrow(expect.objectContaining({ code: 'INVALID' }));
});
