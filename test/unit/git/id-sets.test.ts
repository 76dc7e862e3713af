import { describe, expect, test } from 'vitest';
import { BloomFilter } from '../../../shared/bloom-filter.ts';
import { IdTable } from '../../../shared/git/id-table.ts';
import { noise } from '../../support/noise.ts';

const offsets = (count: number, length = 20) => Array.from({ length: count }, (_, n) => n * length);

test.each([20, 32])(
  'a table numbers ids of %i bytes in order as it grows, however alike they are',
  (length) => {
    const ids = noise('ids', 20_000 * length);
    for (let n = 0; n < 10_000; n++)
      ids.fill(0, n * length, (n + 1) * length).writeUInt16BE(n, (n + 1) * length - 2);
    const table = new IdTable(length);
    const all = offsets(20_000, length);
    const numbers = all.map((_, n) => n);
    expect(all.map((at) => (table.find(ids, at) === -1 ? table.intern(ids, at) : 'found early'))).toEqual(
      numbers,
    );
    expect(all.map((at) => table.intern(ids, at))).toEqual(numbers);
    expect(all.map((at) => table.find(ids, at))).toEqual(numbers);
    expect(numbers.map((n) => table.id(n)).join('')).toBe(ids.toString('hex'));
    expect(table.size).toBe(20_000);
  },
);

describe('a Bloom filter', () => {
  test('has no false negative, and about 1% false positives at 10 bits an id', () => {
    const [members, others] = [noise('members', 13_000 * 20), noise('others', 50_000 * 20)];
    const built = BloomFilter.sized(13_000, 10);
    for (const at of offsets(13_000)) built.add(members, at);
    const filter = new BloomFilter(Buffer.from(built.bits), built.hashes);
    expect(offsets(13_000).every((at) => filter.mayHave(members, at))).toBe(true);
    expect(offsets(50_000).filter((at) => filter.mayHave(others, at)).length).toBeLessThan(600);
    expect(BloomFilter.sized(0, 10).mayHave(members)).toBe(false);
  });

  test('sets the bits that its stored format names', () => {
    const filter = new BloomFilter(new Uint8Array(4), 3);
    filter.add(Buffer.from('00000000fffffffe80000004'.padEnd(40, '0'), 'hex'));
    expect(Buffer.from(filter.bits).readUInt32LE()).toBe(2 ** 30 + 2 ** 3 + 2 ** 8);
  });

  test.each([
    [0, 1],
    [3, 1],
    [4, 33],
  ])('of %i bytes and %i hashes is refused', (bytes, hashes) => {
    expect(() => new BloomFilter(new Uint8Array(bytes), hashes)).toThrow(
      `a Bloom filter of ${bytes} bytes and ${hashes} hashes is invalid`,
    );
  });
});
