import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { hashAlgorithm } from '../../../shared/git/object.ts';
import { entryOffsets } from '../../../shared/pack/index-file.ts';
import { randomHistory } from '../../support/history.ts';
import { gitPack } from '../../support/packs.ts';
import { sandbox } from '../../support/sandbox.ts';

async function indexed(hash: 'sha1' | 'sha256', version: string) {
  const box = sandbox();
  await randomHistory(box, 'repo.git', { seed: 1, commits: 20, hash });
  const args = ['index-pack', '--stdin', `--index-version=${version}`, box.path('test.pack')];
  await box.gitBytes('repo.git', args, { input: await gitPack(box, 'repo.git', 'main') });
  const index = readFileSync(box.path('test.idx'));
  const shown = await box.gitBytes('repo.git', ['show-index', `--object-format=${hash}`], { input: index });
  const lines = shown.toString().trim().split('\n');
  return { index, offsets: lines.map((line) => Number.parseInt(line, 10)).sort((a, b) => a - b) };
}

// "2,1000" has git write each offset above 1,000 as a large one.
test.each([
  ['sha1', '2'],
  ['sha1', '2,1000'],
  ['sha256', '2,1000'],
] as const)('the offsets of a %s index of version %s are those that git shows', async (hash, version) => {
  const { index, offsets } = await indexed(hash, version);
  expect(offsets.at(-1)).toBeGreaterThan(1000);
  expect([...entryOffsets(index, hashAlgorithm(hash).length)]).toEqual(offsets);
});

test('an index of version 1 is refused', async () => {
  const { index } = await indexed('sha1', '1');
  expect(() => entryOffsets(index, 20)).toThrow(/not of version 2/);
});
