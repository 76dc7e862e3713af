import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Bitset } from '../../../shared/bitset.ts';
import { encodeEwah, sliceEwah, xorEwah } from '../../../shared/pack/ewah.ts';

const CORRUPT = expect.objectContaining({ code: 'CORRUPT' });

test('EWAH survives a round trip, and flips rather than sets', () => {
  const ranges = fc.array(fc.tuple(fc.nat(2000), fc.oneof(fc.nat(3), fc.nat(400))));
  const property = fc.property(ranges, (spans) => {
    const bits = new Bitset();
    for (const [start, length] of spans) bits.addRange(start, start + length);
    const ewah = encodeEwah(bits, 2400);
    expect(sliceEwah(Buffer.concat([Buffer.of(1), ewah, Buffer.of(2)]), 1)).toEqual(ewah);
    const decoded = new Bitset();
    xorEwah(ewah, decoded, 2400);
    expect([...decoded]).toEqual([...bits]);
    xorEwah(ewah, decoded, 2400);
    expect(decoded.count()).toBe(0);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test('EWAH stores a run in one word, and refuses what does not fit', () => {
  const bits = new Bitset();
  bits.addRange(0, 64_000);
  const ewah = encodeEwah(bits, 64_000);
  expect(ewah).toHaveLength(20);
  expect(() => xorEwah(ewah, new Bitset(), 63_000)).toThrow(CORRUPT);
  expect(() => sliceEwah(ewah.subarray(0, -1), 0)).toThrow(CORRUPT);
  ewah.writeUInt32BE(2, 8);
  expect(() => xorEwah(ewah, new Bitset(), 64_000)).toThrow(CORRUPT);
});
