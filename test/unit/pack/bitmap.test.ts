import fc from 'fast-check';
import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Bitset } from '../../../shared/bitset.ts';
import { hashAlgorithm } from '../../../shared/git/object.ts';
import { readBitmapFile } from '../../../shared/pack/bitmap-file.ts';
import { encodeEwah, sliceEwah, xorEwah } from '../../../shared/pack/ewah.ts';
import { randomHistory } from '../../support/history.ts';
import { sandbox } from '../../support/sandbox.ts';

const CORRUPT = expect.objectContaining({ code: 'CORRUPT' });

test('EWAH survives a round trip, and flips rather than sets', () => {
  const ranges = fc.array(fc.tuple(fc.nat(2000), fc.oneof(fc.nat(3), fc.nat(400))));
  const property = fc.property(ranges, (spans) => {
    const bits = new Bitset();
    for (const [start, length] of spans) bits.addRange(start, start + length);
    const ewah = encodeEwah(bits);
    expect(sliceEwah(Buffer.concat([Buffer.of(1), ewah, Buffer.of(2)]), 1)).toEqual(ewah);
    const decoded = new Bitset(2400);
    xorEwah(ewah, decoded);
    expect([...decoded]).toEqual([...bits]);
    xorEwah(ewah, decoded);
    expect(decoded.count()).toBe(0);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test('EWAH stores a run in one word, and refuses what does not fit', () => {
  const bits = new Bitset();
  bits.addRange(0, 64_000);
  const ewah = encodeEwah(bits);
  expect(ewah).toHaveLength(20);
  expect(() => xorEwah(ewah, new Bitset(63_000))).toThrow(CORRUPT);
  expect(() => sliceEwah(ewah.subarray(0, -1), 0)).toThrow(CORRUPT);
  ewah.writeUInt32BE(2, 8);
  expect(() => xorEwah(ewah, new Bitset(64_000))).toThrow(CORRUPT);
});

test.each(['sha1', 'sha256'] as const)(
  "git's %s bitmaps decode to what each commit reaches",
  async (name) => {
    const box = sandbox();
    await randomHistory(box, 'repo.git', { seed: 3, commits: 120, hash: name });
    await box.git('repo.git', 'repack', '-adbq');
    const folder = box.path('repo.git/objects/pack');
    const read = (suffix: string) =>
      readFileSync(`${folder}/${readdirSync(folder).find((file) => file.endsWith(suffix))}`);
    const index = String(
      await box.gitBytes('repo.git', ['show-index', `--object-format=${name}`], { input: read('.idx') }),
    );
    const byId = index
      .trim()
      .split('\n')
      .map((line) => line.split(' '));
    const byOffset = byId.toSorted(([a], [b]) => Number(a) - Number(b));

    const file = read('.bitmap');
    const entries = readBitmapFile(file, hashAlgorithm(name));
    expect(entries.some(({ xorOffset }) => xorOffset > 0)).toBe(true);
    const decoded: Bitset[] = [];
    for (const { commit, xorOffset, ewah } of entries) {
      const bits = new Bitset(byId.length);
      if (xorOffset > 0) bits.addAll(decoded.at(-xorOffset)!);
      xorEwah(ewah, bits);
      decoded.push(bits);
      const reached = await box.git(
        'repo.git',
        'rev-list',
        '--objects',
        '--no-object-names',
        byId[commit][1],
      );
      expect([...bits].map((bit) => byOffset[bit][1]).sort()).toEqual(reached.split('\n').sort());
    }

    const last = entries.at(-1)!.ewah;
    for (let length = 0; length < last.byteOffset - file.byteOffset + last.length; length += 37) {
      expect(() => readBitmapFile(file.subarray(0, length), hashAlgorithm(name))).toThrow(CORRUPT);
    }
    expect(() => readBitmapFile(file.fill(2, 5, 6), hashAlgorithm(name))).toThrow('unknown version');
  },
);
