import { deflateSync, gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import {
  BLOB,
  COMMIT,
  hashAlgorithm,
  objectHasher,
  SHA1,
  toHex,
  TYPE_NAMES,
} from '../../../shared/git/object.ts';
import { applyDelta } from '../../../shared/pack/delta.ts';
import { encodeWholeHeader, isWhole, OFS_DELTA, REF_DELTA } from '../../../shared/pack/entry.ts';
import { inflateEntry } from '../../../shared/pack/inflate.ts';
import { readObjects } from '../../support/git-objects.ts';
import { randomHistory } from '../../support/history.ts';
import { noise } from '../../support/noise.ts';
import { sandbox } from '../../support/sandbox.ts';
import { packOf, scan } from './pack-bytes.ts';

const MIB = 1 << 20;
const corrupt = (text: string | RegExp = '') => ({ code: 'CORRUPT', message: expect.stringMatching(text) });
const blob = (data: Buffer, size = data.length) => [encodeWholeHeader(BLOB, size), deflateSync(data)];

test.each([
  ['sha1', OFS_DELTA, ['--delta-base-offset']],
  ['sha1', REF_DELTA, ['--compression=0']],
  ['sha256', REF_DELTA, []],
] as const)(
  "reads git's %s pack with deltas of kind %i however it is sliced",
  async (name, deltaKind, flags) => {
    const box = sandbox();
    const hash = hashAlgorithm(name);
    await randomHistory(box, 'repo.git', { seed: deltaKind, hash: name });
    const pack = await box.gitBytes('repo.git', [
      'pack-objects',
      '--all',
      '--stdout',
      '--no-reuse-object',
      ...flags,
    ]);
    await box.gitBytes('repo.git', ['index-pack', '--stdin', box.path('test.pack')], { input: pack });
    const listing = await box.git('repo.git', 'verify-pack', '-v', box.path('test.idx'));
    const rows = listing
      .split('\n')
      .filter((line) => /^\w{40}/.test(line))
      .map((line) => line.split(/ +/));
    const content = new Map((await readObjects(box, 'repo.git')).map(({ id, data }) => [id, data]));
    const idAt = new Map(rows.map(([id, , , , offset]) => [Number(offset), id]));
    const expected = rows.map(([id, type, size, packed, offset, , base]) => ({
      place: [size, packed, offset].map(Number),
      ...(base ? { base } : { id, type }),
      data: base || type !== 'blob' ? content.get(id)!.toString('latin1') : undefined,
    }));

    for (const slice of [1, 7, 300, 65_536, 100 * MIB]) {
      const { entries, bytes } = await scan(pack, slice, hash);
      expect(bytes.equals(pack.subarray(0, -hash.length))).toBe(true);
      expect(new Set(entries.map(({ header }) => header.kind))).toEqual(new Set([1, 2, 3, 4, deltaKind]));
      const found = entries.map(
        ({ header: { kind, size, length, distance }, offset, end, id, data, baseId }) => {
          const place = [size, end - offset, offset];
          if (isWhole(kind))
            return { place, id: toHex(id!), type: TYPE_NAMES[kind], data: data?.toString('latin1') };
          const base = baseId ? toHex(baseId) : idAt.get(offset - distance)!;
          const delta = inflateEntry(pack.subarray(offset + length, end), size);
          return { place, base, data: applyDelta(content.get(base)!, delta, MIB).toString('latin1') };
        },
      );
      expect(found).toEqual(expected);
    }
  },
);

test('reads entries on both sides of the size at which it starts to stream', async () => {
  const box = sandbox();
  await box.git('.', 'init', '-q', 'repo');
  const files = {
    at: noise('at', 8 * MIB),
    above: noise('above', 8 * MIB + 1),
    zeros: Buffer.alloc(20 * MIB),
    empty: '',
  };
  await box.commit('repo', files);
  const message = 'a long message\n'.repeat(600_000);
  await box.gitBytes('repo', ['commit', '-q', '--amend', '-F', '-'], { input: message });
  const pack = await box.gitBytes('repo', ['pack-objects', '--all', '--stdout', '--window=0']);
  const ids = (await box.git('repo', 'rev-list', '--objects', '--no-object-names', 'HEAD'))
    .split('\n')
    .sort();
  for (const slice of [5000, 100 * MIB]) {
    const { entries, bytes } = await scan(pack, slice);
    expect(entries.map(({ id }) => toHex(id!)).sort()).toEqual(ids);
    // The commit is too large to be kept.
    expect(entries.find(({ header }) => header.kind === COMMIT)!.data).toBeUndefined();
    expect(bytes.equals(pack.subarray(0, -20))).toBe(true);
  }
  await expect(scan(pack.subarray(0, 4 * MIB))).rejects.toMatchObject(corrupt('truncated'));
});

test('reads an entry that was deflated to many times its size', async () => {
  const data = Buffer.from('small');
  const deflated = deflateSync(data);
  const emptyBlocks = Buffer.from('000000ffff'.repeat(500), 'hex');
  const padded = [encodeWholeHeader(BLOB, 5), deflated.subarray(0, 2), emptyBlocks, deflated.subarray(2)];
  const { entries } = await scan(packOf(padded, blob(data)), 16);
  expect(entries.map(({ id }) => id)).toEqual(
    Array(2).fill(objectHasher(SHA1, BLOB, 5).update(data).digest()),
  );
});

test('reads a pack without objects', async () => {
  expect((await scan(packOf())).entries).toEqual([]);
});

describe('refuses', () => {
  async function smallPack() {
    const box = sandbox();
    await box.git('.', 'init', '-q', 'repo');
    const text = noise('text', 100).toString('hex');
    await box.commit('repo', { a: text, b: `${text}!` });
    return box.gitBytes('repo', ['pack-objects', '--all', '--stdout']);
  }

  test('a pack that is cut at any byte', async () => {
    const pack = await smallPack();
    for (let length = 0; length < pack.length; length++) {
      await expect(scan(pack.subarray(0, length), 50)).rejects.toMatchObject(corrupt('truncated'));
    }
  });

  test('a pack with any one byte changed', async () => {
    const pack = await smallPack();
    for (let at = 0; at < pack.length; at++) {
      const damaged = Buffer.from(pack);
      damaged[at] ^= 1 << (at % 8);
      const code = at >= 4 && at < 8 ? 'UNSUPPORTED' : 'CORRUPT';
      await expect(scan(damaged), `byte ${at}`).rejects.toMatchObject({ code });
    }
  });

  test('a wrong checksum, and data after it', async () => {
    const pack = packOf(blob(Buffer.from('a')));
    await expect(scan(Buffer.concat([pack, Buffer.of(0)]))).rejects.toMatchObject(
      corrupt('after its checksum'),
    );
    await expect(scan(pack.fill(0, pack.length - 20))).rejects.toMatchObject(
      corrupt('checksum does not match'),
    );
  });

  test.each([
    [100, 0],
    [100, 99],
    [100, 101],
    [9 * MIB, 10],
    [9 * MIB, 9 * MIB - 1],
    [9 * MIB, 2 ** 40],
  ])('%i bytes that are declared as %i', async (size, declared) => {
    await expect(scan(packOf(blob(Buffer.alloc(size), declared)))).rejects.toMatchObject(corrupt('declares'));
  });

  test.each([100, 9 * MIB])('%i bytes in a wrapping that git cannot inflate', async (size) => {
    const data = Buffer.alloc(size);
    for (const deflated of [gzipSync(data), deflateSync(data, { dictionary: Buffer.alloc(9) })]) {
      await expect(scan(packOf([encodeWholeHeader(BLOB, size), deflated]))).rejects.toMatchObject(
        corrupt('damaged'),
      );
    }
  });

  test('an entry that the listener refuses, before inflating it', async () => {
    const header = () => {
      throw new Error('too large');
    };
    const pack = packOf([encodeWholeHeader(BLOB, 2 ** 40), Buffer.from('not deflated')]);
    await expect(scan(pack, 100, SHA1, { header })).rejects.toThrow('too large');
  });
});
