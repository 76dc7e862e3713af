import { expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../support/limits.ts';
import { MemoryPacks } from '../../support/memory-packs.ts';
import { idOf, packOf, treeOf, wholeEntry } from '../../support/packs.ts';
import { Random } from '../../support/random.ts';

const LIMIT = 6;
const limits = { ...DEFAULT_LIMITS, treeDepth: LIMIT };
const blob = wholeEntry('blob', '');
/** With these, a tree is large enough to be compared with similar ones. */
const FILES = Array.from({ length: 9 }, (_, at) => ['100644', `file-${at}`, idOf('blob', '')]);

function tree(subtrees: { id: string; depth: number }[], salt = '') {
  const entries = subtrees.map(({ id }, at) => ['40000', `sub-${at}`, id]);
  const data = treeOf(...FILES, ...entries, ...(salt ? [['100644', `z${salt}`, idOf('blob', '')]] : []));
  const depth = Math.max(-1, ...subtrees.map((each) => each.depth)) + 1;
  return { id: idOf('tree', data), entry: wholeEntry('tree', data), depth };
}

/** Trees that each hold the one before. */
function chain(length: number, bottom = tree([])) {
  const trees = [bottom];
  while (trees.length <= length) trees.push(tree([trees.at(-1)!]));
  return trees;
}

const push = (repository: MemoryPacks, trees) =>
  repository.ingest(packOf([blob, ...trees.map(({ entry }) => entry)]), { limits });

test('a tree that lists every level first does not hide how deep they nest', async () => {
  const levels = chain(LIMIT + 1);
  await expect(push(new MemoryPacks(), [tree(levels.slice(0, -1)), ...levels])).rejects.toThrow(
    '--max-tree-depth',
  );
});

test('directories that have the same names at each level do not inflate the bound', async () => {
  const repository = new MemoryPacks();
  const trees = [];
  for (let version = 0; version < 50; version++) trees.push(...chain(2, tree([], `${version}`)).reverse());
  await repository.ingest(packOf([blob, ...trees.map(({ entry }) => entry)]));
  expect((await repository.objects()).packs[0].index.treeDepth).toBe(2);
});

test('the depth of several pushes adds up', async () => {
  const repository = new MemoryPacks();
  const levels = chain(LIMIT + 1);
  for (const level of levels.slice(0, -1)) await push(repository, [level]);
  await expect(push(repository, levels.slice(-1))).rejects.toThrow('--max-tree-depth');
});

test('a push is refused exactly if one of its trees is too deep', async () => {
  const outcomes = { accepted: 0, refused: 0 };
  for (let seed = 0; seed < 60; seed++) {
    const random = new Random(seed);
    const repository = new MemoryPacks();
    let stored = [tree([])];
    await push(repository, stored);
    for (let round = 0; round < 6; round++) {
      const all = [...stored];
      for (let count = 1 + random.below(8); count > 0; count--)
        all.push(
          tree(random.sample(all.slice(-5), random.below(3)), random.chance(0.3) ? `${random.below(3)}` : ''),
        );
      const fresh = all.slice(stored.length);
      const accepted = await push(repository, random.sample(fresh, fresh.length)).then(
        () => true,
        (error) => (expect(error.reason).toBe('over-limit'), false),
      );
      expect([seed, round, accepted]).toEqual([seed, round, fresh.every(({ depth }) => depth <= LIMIT)]);
      outcomes[accepted ? 'accepted' : 'refused']++;
      if (accepted) stored = all;
    }
  }
  expect(Math.min(outcomes.accepted, outcomes.refused)).toBeGreaterThan(20);
});
