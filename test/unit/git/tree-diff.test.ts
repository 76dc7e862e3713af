import { expect, test } from 'vitest';
import { diffTrees } from '../../../shared/git/tree-diff.ts';
import { idOf, treeOf } from '../../support/packs.ts';
import { Random } from '../../support/random.ts';

const NAMES = ['a', 'a-b', 'a.c', 'a0', 'ab', 'b', 'long name', 'long names', 'z'];
const sortKey = ([mode, name]: string[]) => (mode === '40000' ? `${name}/` : name);

function differences(older: string[][], newer: string[][]) {
  const found = { removed: [], added: [] };
  const addTo = (list: string[]) => (entry) =>
    list.push(
      `${entry.mode.toString(8)},${entry.name},${entry.data.toString('hex', entry.idStart, entry.end)}`,
    );
  diffTrees(treeOf(...older), treeOf(...newer), 20, {
    removed: addTo(found.removed),
    added: addTo(found.added),
  });
  return found;
}

test('the difference of sorted trees is exact, and that of unsorted ones misses nothing', () => {
  const random = new Random('trees');
  const entry = (name: string) => [
    random.pick(['40000', '100644', '100755']),
    name,
    idOf('blob', `${random.below(2)}`),
  ];
  const onlyIn = (one: string[][], other: string[][]) =>
    one.map(String).filter((each) => !other.map(String).includes(each));
  for (let round = 0; round < 500; round++) {
    const base = NAMES.map(entry);
    const versions = [0, 1].map(() =>
      base
        .flatMap((each) => (random.chance(0.7) ? [each] : random.chance(0.5) ? [entry(each[1])] : []))
        .sort((a, b) => (sortKey(a) < sortKey(b) ? -1 : 1)),
    );
    const [older, newer] = versions;
    const exact = { removed: onlyIn(older, newer), added: onlyIn(newer, older) };
    expect(differences(older, newer)).toEqual(exact);
    const { removed, added } = differences(
      ...versions.map((entries) => random.sample(entries, entries.length)),
    );
    expect(added).toEqual(expect.arrayContaining(exact.added));
    expect(older.map(String)).toEqual(expect.arrayContaining(removed));
  }
});
