import fc from 'fast-check';
import { deflateSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { BLOB } from '../../../shared/git/object.ts';
import {
  decodeEntryHeader,
  encodeDeltaHeader,
  encodeWholeHeader,
  MAX_ENTRY_HEADER_BYTES,
  OFS_DELTA,
  REF_DELTA,
} from '../../../shared/pack/entry.ts';
import { sandbox } from '../../support/sandbox.ts';
import { packOf } from './pack-bytes.ts';

const decode = (hex: string) => decodeEntryHeader(Buffer.from(hex, 'hex'), 0, 20);
const aroundPowers = fc
  .tuple(fc.nat(50), fc.integer({ min: -1, max: 200 }))
  .map(([power, plus]) => 2 ** power + plus);

test('headers survive a round trip far beyond 32 bits', () => {
  const property = fc.property(aroundPowers, aroundPowers, (size, distance) => {
    for (const [bytes, expected] of [
      [encodeWholeHeader(BLOB, size), { kind: BLOB, distance: 0 }],
      [encodeDeltaHeader(size, distance), { kind: OFS_DELTA, distance }],
      [encodeDeltaHeader(size, Buffer.alloc(32, 0xff)), { kind: REF_DELTA, distance: 0 }],
    ] as const) {
      const shifted = Buffer.concat([Buffer.of(0xff), bytes]);
      expect(decodeEntryHeader(shifted, 1, 32)).toEqual({ ...expected, size, length: bytes.length });
      expect(bytes.length).toBeLessThanOrEqual(MAX_ENTRY_HEADER_BYTES);
      expect(() => decodeEntryHeader(shifted.subarray(0, -1), 1, 32)).toThrow('truncated');
    }
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test('sizes and distances are those of the format', () => {
  expect(decode('b08080808001')).toMatchObject({ kind: BLOB, size: 2 ** 32 });
  expect(decode('607f').distance).toBe(127);
  expect(decode('608000').distance).toBe(128);
  expect(decode('608efefeff00').distance).toBe(2 ** 32);
});

test.each([
  ['00', 'unknown type 0'],
  ['50', 'unknown type 5'],
  [`b0${'ff'.repeat(30)}`, 'impossible'],
  [`b0${'ff'.repeat(7)}7f`, 'impossible'],
  [`60${'ff'.repeat(30)}`, 'impossible'],
])('%s is refused', (hex, reason) => {
  expect(() => decode(hex)).toThrow(reason);
});

test('a padded size is accepted only where git can read the object back', async () => {
  const box = sandbox();
  for (const length of [2, 9, 10]) {
    const header = `b1${'80'.repeat(length - 2)}00`;
    const input = packOf([Buffer.from(header, 'hex'), deflateSync('x')]);
    await box.git('.', 'init', '-q', '--bare', `${length}.git`);
    await box.quickGit(`${length}.git`, ['index-pack', '--stdin'], { input });
    const { stdout } = await box.quickGit(`${length}.git`, ['cat-file', '--batch', '--batch-all-objects']);
    if (stdout.endsWith('\nx\n')) expect(decode(header).size).toBe(1);
    else expect(() => decode(header)).toThrow('impossible');
  }
});
