import { expect, test } from 'vitest';
import { assemblePack } from '../../../server/fetch/assemble.ts';
import { TimeSlice } from '../../../shared/async/time-slice.ts';
import { Bitset } from '../../../shared/bitset.ts';
import { BLOB, SHA1 } from '../../../shared/git/object.ts';
import { decodeEntryHeader, OFS_DELTA, PACK_HEADER_BYTES } from '../../../shared/pack/entry.ts';

test('an object of 5 GiB, and a delta more than 2 GiB after its base, get the right headers', async () => {
  const mebibyte = Buffer.alloc(2 ** 20);
  const pack = { stream: (fragments) => fragments.map(() => mebibyte) };
  const entries = [
    { header: { size: 5 * 2 ** 30, length: 0 }, fragments: Array(2049).fill(0), base: undefined },
    { header: { size: 7, length: 0 }, fragments: [], base: 0 },
  ];
  const reader = { entry: (position) => ({ ...entries[position], pack, bytes: Buffer.from('data') }) };
  const objects = { packs: [], size: 2, hash: SHA1, reader, type: () => BLOB };
  const selection = { objects: new Bitset(), common: new Bitset(), predecessors: new Map() };
  selection.objects.addRange(0, 2);

  const parts = [];
  for await (const part of assemblePack(objects, selection, { offsetDeltas: true }, new TimeSlice()))
    parts.push(part);
  const deltaStart = parts.slice(0, -2).reduce((sum, part) => sum + part.length, 0);
  expect(deltaStart).toBeGreaterThan(2 ** 31);
  expect(decodeEntryHeader(parts[1], 0, 20)).toMatchObject({ kind: BLOB, size: 5 * 2 ** 30 });
  expect(decodeEntryHeader(parts.at(-2), 0, 20)).toMatchObject({
    kind: OFS_DELTA,
    distance: deltaStart - PACK_HEADER_BYTES,
  });
});
