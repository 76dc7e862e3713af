import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { hashAlgorithm } from '../../../shared/git/object.ts';
import { IndexBuilder } from '../../../shared/pack/index-builder.ts';
import { randomHistory } from '../../support/history.ts';
import { encodeIds, encodeStarts, listEntries } from '../../support/pack-entries.ts';
import { gitPack, packOf, thinEntry, wholeEntry } from '../../support/packs.ts';
import { Random } from '../../support/random.ts';
import { sandbox } from '../../support/sandbox.ts';

test.each([
  ['sha1', 2 ** 31],
  ['sha1', 1000],
  ['sha256', 1000],
] as const)("a %s index with large offsets from %i on is git's, byte for byte", async (hash, largeFrom) => {
  const box = sandbox();
  const random = new Random(largeFrom);
  const { length } = hashAlgorithm(hash);
  await randomHistory(box, 'repo.git', { seed: 1, commits: 20, hash });
  const pack = await gitPack(box, 'repo.git', 'main');
  const args = ['index-pack', '--stdin', `--index-version=2,${largeFrom - 1}`, box.path('test.pack')];
  await box.gitBytes('repo.git', args, { input: pack });
  const expected = readFileSync(box.path('test.idx'));
  const entries = await listEntries(box, 'repo.git', expected);

  const builder = new IndexBuilder(entries.length, length, largeFrom);
  // These cuts fall inside entries too, and some pieces have no start of an entry.
  for (let start = 12, end; start < pack.length - length; start = end) {
    end = Math.min(pack.length - length, start + 1 + random.below(300));
    const inside = entries.filter(({ offset }) => offset >= start && offset < end);
    builder.addEntries(pack.subarray(start, end), encodeStarts(inside, start));
  }
  const parts = [];
  for (const rest = [...entries]; rest.length > 0;)
    parts.push(...builder.addIds(encodeIds(rest.splice(0, random.below(9)))));
  parts.push(...builder.finish(pack.subarray(-length)));
  const body = Buffer.concat(parts.sort((a, b) => a.position - b.position).map(({ bytes }) => bytes));
  for (const { position, bytes } of parts)
    expect(body.subarray(position, position + bytes.length)).toEqual(bytes);
  expect(Buffer.concat([body, createHash(hash).update(body).digest()])).toEqual(expected);
});

test('an offset beyond 4 GiB keeps its high half', () => {
  const builder = new IndexBuilder(2, 20);
  const piece = Buffer.alloc(2 ** 20);
  builder.addEntries(piece, encodeStarts([{ offset: 0 }], 0));
  // Hashing 4 GiB of filler would take seconds.
  Object.assign(builder, { packBytes: 2 ** 32 + 5 });
  builder.addEntries(piece, encodeStarts([{ offset: 2 }], 0));
  const ids = ['1', '2'].map((digit, ordinal) => ({ id: digit.repeat(40), ordinal }));
  const [, , offsets, large] = builder.addIds(encodeIds(ids));
  expect([offsets.bytes.toString('hex'), large.bytes.toString('hex')]).toEqual([
    '0000000c80000000',
    '0000000100000007',
  ]);
});

const blob = wholeEntry('blob', 'text');
const two = Buffer.concat([blob, blob]);
const [low, high] = ['1', '2'].map((digit) => digit.repeat(40));
const startsAt = (...offsets: number[]) =>
  encodeStarts(
    offsets.map((offset) => ({ offset })),
    0,
  );
const named = (...pairs: [string, number][]) => encodeIds(pairs.map(([id, ordinal]) => ({ id, ordinal })));
const base = Buffer.from('line\n'.repeat(100));
const byId = packOf([blob, thinEntry('blob', base, base)]).subarray(12, -20);

test.each([
  ['too many starts', { starts: startsAt(0, 1, 2) }, /more entries/],
  ['too few starts', { starts: startsAt(0) }, /fewer entries/],
  ['part of a start', { starts: Buffer.alloc(7) }, /more entries/],
  ['bytes before the first entry', { starts: startsAt(1, 2) }, /first entry/],
  ['an empty entry', { starts: startsAt(0, 0) }, /entries out of order/],
  ['a start beyond its chunk', { starts: startsAt(0, 1000) }, /entries out of order/],
  ['a delta by id', { data: byId }, /not at an offset/],
  ['descending ids', { ids: [named([high, 0], [low, 1])] }, /ids out of order/],
  ['an id twice', { ids: [named([low, 0], [low, 1])] }, /ids out of order/],
  ['an id in two answers', { ids: [named([low, 0]), named([low, 1])] }, /ids out of order/],
  ['two ids for an entry', { ids: [named([low, 1], [high, 1])] }, /one id/],
  ['an id for no entry', { ids: [named([low, 0], [high, 2])] }, /one id/],
  ['too few ids', { ids: [named([low, 0])] }, /fewer ids/],
  ['too many ids', { ids: [named([low, 0]), named([high, 1], [high, 1])] }, /more ids/],
])('%s is refused', (_, fault, problem) => {
  const build = ({ data = two, starts = startsAt(0, blob.length), ids = [named([low, 0], [high, 1])] }) => {
    const builder = new IndexBuilder(2, 20);
    builder.addEntries(data, starts);
    for (const records of ids) builder.addIds(records);
    builder.finish(Buffer.alloc(20));
  };
  build({});
  expect(() => build(fault)).toThrow(problem);
});
