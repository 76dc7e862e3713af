import { deflateSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { BLOB } from '../../../shared/git/object.ts';
import { encodeDelta } from '../../../shared/pack/delta-encoder.ts';
import { applyDelta, applyDeltaInPieces } from '../../../shared/pack/delta.ts';
import { encodeDeltaHeader, encodeWholeHeader } from '../../../shared/pack/entry.ts';
import { readObjects } from '../../support/git-objects.ts';
import { noise } from '../../support/noise.ts';
import { Random } from '../../support/random.ts';
import { sandbox } from '../../support/sandbox.ts';
import { packOf } from './pack-bytes.ts';

const NO_LIMIT = 1 << 26;
const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex');

/** What git makes of the delta, or undefined if it refuses it. */
async function gitApply(base: Buffer, delta: Buffer) {
  const box = sandbox();
  const whole = Buffer.concat([encodeWholeHeader(BLOB, base.length), deflateSync(base)]);
  const input = packOf([whole], [encodeDeltaHeader(delta.length, whole.length), deflateSync(delta)]);
  await box.git('.', 'init', '-q', '--bare', '--template=');
  if ((await box.quickGit('.', ['index-pack', '--stdin'], { input })).status !== 0) return undefined;
  return (await readObjects(box, '.')).find(({ data }) => !data.equals(base))?.data ?? base;
}

/** Pieces of `base` in any order, with new bytes between them. */
function edit(random: Random, base: Buffer) {
  const pieces = Array.from({ length: 1 + random.below(6) }, () => {
    const start = random.below(base.length + 1);
    return [
      base.subarray(start, start + random.below(base.length + 1)),
      random.bytes(random.pick([1, 127, 128, 300])),
    ];
  });
  return Buffer.concat(pieces.flat()).subarray(0, random.chance(0.5) ? -1 : undefined);
}

test('a copy of size 0 is one of 65,536 bytes', async () => {
  const base = noise('base', 65_537);
  const delta = hex('818004 808004 8101');
  expect(applyDelta(base, delta, NO_LIMIT).equals(base.subarray(1))).toBe(true);
  expect((await gitApply(base, delta))!.equals(base.subarray(1))).toBe(true);
  expect(encodeDelta(base, base.subarray(1), 100)).toEqual(delta);
});

test('encoded deltas rebuild their target, here and in git, and respect their limit', async () => {
  const random = new Random(1);
  for (let i = 0; i < 300; i++) {
    const size = random.pick([0, 1, 15, 16, 17, 1000, 70_000, 200_000]);
    const base = random.chance(0.3)
      ? Buffer.alloc(size, random.bytes(1 + random.below(40)))
      : random.bytes(size);
    const target = edit(random, base);
    const delta = encodeDelta(base, target, target.length * 2 + 20);
    if (target.length === 0) continue;
    expect(applyDelta(base, delta!, NO_LIMIT).equals(target)).toBe(true);
    expect(encodeDelta(base, target, delta!.length - 1)).toBeUndefined();
    if (i % 15 === 0) expect((await gitApply(base, delta!))!.equals(target)).toBe(true);
  }
});

test('a small change makes a small delta, also at an offset of four bytes', () => {
  const base = noise('large', 17 << 20);
  const target = Buffer.concat([base.subarray(-1001), Buffer.from('new'), base.subarray(5, 2000)]);
  expect(applyDelta(base, encodeDelta(base, target, 30)!, NO_LIMIT).equals(target)).toBe(true);
});

test('no delta is made that is too short for git', () => {
  expect(encodeDelta(Buffer.from('base'), Buffer.alloc(0), 100)).toBeUndefined();
});

test.each([
  ['no header', ''],
  ['half a header', '0484'],
  ['fewer than four bytes', '0400'],
  ['the wrong base size', '0501 0178'],
  ['the reserved opcode', '0401 00 0178'],
  ['a copy beyond the base', '0404 91 01 04'],
  ['a copy from 2 GiB', '0401 98 80 01'],
  ['a copy that is cut short', '0404 91 00'],
  ['an insert that is cut short', '0403 03 7878'],
  ['too long a result', '0401 02 7878'],
  ['too short a result', '0403 02 7878'],
])('a delta with %s is refused, as git refuses it', async (_, bytes) => {
  const base = Buffer.from('base');
  expect(await gitApply(base, hex(bytes))).toBeUndefined();
  expect(() => applyDelta(base, hex(bytes), NO_LIMIT)).toThrow(expect.objectContaining({ code: 'CORRUPT' }));
});

test('a delta that describes too large an object is refused before memory is taken', () => {
  expect(() => applyDelta(Buffer.from('base'), hex('04 8080808080 20 9004'), NO_LIMIT)).toThrow(
    expect.objectContaining({ code: 'LIMIT' }),
  );
});

test('a delta of several mebibytes is applied piece by piece', () => {
  const base = noise('base', 3_000_000);
  const target = Buffer.concat([noise('new', 2_200_000), base, noise('more', 1_000_000), base.subarray(77)]);
  const delta = encodeDelta(base, target, 4_000_000)!;
  const apply = (bytes: Buffer) =>
    Buffer.concat(Array.from(applyDeltaInPieces(base, bytes), (piece) => Buffer.from(piece)));
  expect(apply(delta).equals(target)).toBe(true);
  for (const length of [2 ** 20, delta.length - 1])
    expect(() => apply(delta.subarray(0, length))).toThrow('damaged');
});
