import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { SHA1, SHA256 } from '../../../shared/git/object.ts';
import { compact, compactionStart } from '../../../shared/reftable/compaction.ts';
import { Reftable } from '../../../shared/reftable/reader.ts';
import { ReftableStack } from '../../../shared/reftable/stack.ts';
import { writeReftable } from '../../../shared/reftable/writer.ts';
import { anyContents, logOf, refTo, sorted, tableOf } from './samples.ts';

function update(updateIndex: number, name: string) {
  const range = { minUpdateIndex: updateIndex, maxUpdateIndex: updateIndex };
  return new Reftable(
    tableOf({ ...range, refs: [refTo(name, updateIndex)], logs: [logOf(name, updateIndex)] }),
  );
}

test('a stack reads as its tables applied in order, however it is compacted', () => {
  const anyTables = fc.tuple(...[1, 3, 5, 7].map((min) => anyContents(SHA1, min, min + 1, 20, 1)));
  const prefixes = fc.constantFrom('', 'refs/', 'refs/a', 'refs/\xff', 'refs/z');
  const property = fc.property(
    anyTables,
    fc.nat(3),
    fc.nat(9),
    prefixes,
    (contents, start, version, prefix) => {
      const refs = sorted(
        new Map(contents.flatMap(({ refs }) => refs.map((ref) => [ref.name, ref]))).values(),
      );
      const live = refs.filter(({ value }) => value.kind !== 'deleted');
      const allLogs = contents.flatMap(({ logs }) => logs);
      const logs = sorted(new Map(allLogs.map((log) => [`${log.updateIndex} ${log.name}`, log])).values())
        .filter(({ entry }) => entry)
        .sort((a, b) => b.updateIndex - a.updateIndex);
      const oldLogs = logs.filter(({ updateIndex }) => updateIndex <= version);
      const inPrefix = ({ name }: { name: string }) => name.startsWith(prefix);

      const tables = contents.map((table) => new Reftable(writeReftable(table)));
      const merged = [...tables.slice(0, start), new Reftable(compact(tables.slice(start)))];
      for (const layers of [tables, merged]) {
        const stack = new ReftableStack(layers);
        expect([...stack.scan(prefix)]).toEqual(live.filter(inPrefix));
        expect([...stack.changedSince(version, prefix)]).toEqual(
          refs.filter((ref) => inPrefix(ref) && ref.updateIndex > version),
        );
        for (const name of new Set([...refs, ...allLogs].map(({ name }) => name))) {
          expect(stack.get(name)).toEqual(live.find((ref) => ref.name === name));
          expect([...stack.log(name, version)]).toEqual(oldLogs.filter((log) => log.name === name));
        }
      }
    },
  );
  fc.assert(property, { seed: 2, numRuns: 40 });
});

test('an empty stack has no refs and no history', () => {
  const stack = new ReftableStack([]);
  expect(stack.get('HEAD')).toBeUndefined();
  expect([...stack.scan(), ...stack.changedSince(0), ...stack.log('HEAD')]).toEqual([]);
});

test('recent changes are read without touching older tables', () => {
  const old = update(1, 'refs/heads/a');
  const reads = [vi.spyOn(old, 'refs'), vi.spyOn(old, 'logs')];
  const stack = new ReftableStack([old, update(2, 'refs/heads/b')]);
  expect([...stack.changedSince(1)]).toEqual([refTo('refs/heads/b', 2)]);
  for (const read of reads) expect(read).not.toHaveBeenCalled();
});

test('tables out of order or of mixed hashes are refused', () => {
  const reversed = [update(2, 'a'), update(1, 'a')];
  expect(() => new ReftableStack(reversed)).toThrow(/out of order/);
  expect(() => compact(reversed)).toThrow(/out of order/);
  expect(() => new ReftableStack([update(1, 'a'), new Reftable(tableOf({ hash: SHA256 }))])).toThrow(
    /mixes hash/,
  );
});

describe('compaction', () => {
  test.each([
    [[], -1],
    [[10], 0],
    [[40, 20, 10], 2],
    [[10, 10], 0],
    [[100, 10, 10], 1],
    [[40, 20, 10, 10], 0],
    [[1000, 100, 90, 10, 1], 1],
    [[1000, 10, 600], 0],
  ])('of tables with %j bytes of records starts at %d', (payloads, start) => {
    expect(compactionStart(payloads.map((payload) => payload + 92))).toBe(start);
  });

  test('keeps the depth and the bytes rewritten logarithmic', () => {
    const pushes = 1024;
    const tables: Reftable[] = [];
    let pushed = 0;
    let rewritten = 0;
    for (let i = 1; i <= pushes; i++) {
      const table = update(i, `refs/heads/${i % 300}`);
      tables.push(table);
      pushed += table.size;
      const start = compactionStart(tables.map(({ size }) => size));
      if (start < tables.length - 1) {
        const bytes = compact(tables.splice(start));
        rewritten += bytes.length;
        tables.push(new Reftable(bytes));
      }
      expect(tables.length).toBeLessThanOrEqual(Math.log2(i) + 1);
    }
    expect(rewritten).toBeLessThan(pushed * Math.log2(pushes));
    expect(tables.flatMap((table) => [...table.logs()])).toHaveLength(pushes);
  });
});
