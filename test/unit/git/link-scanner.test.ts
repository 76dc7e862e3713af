import { expect, test } from 'vitest';
import { checkTree } from '../../../shared/git/tree-check.ts';
import { LinkScanner } from '../../../shared/git/link-scanner.ts';
import { Random } from '../../support/random.ts';

const encode = (entries) =>
  Buffer.concat(entries.flatMap(({ mode, name, id }) => [Buffer.from(`${mode} ${name}\0`), id]));
const directory = (random: Random, idLength: number) =>
  Array.from({ length: 20 }, (_, i) => ({ mode: '100644', name: `f${100 + i}`, id: random.bytes(idLength) }));

test.each([20, 32])(
  'every link of every version is visited, and few twice, with ids of %i bytes',
  (idLength) => {
    const random = new Random(idLength);
    const entries = directory(random, idLength);
    const scanner = new LinkScanner(idLength);
    const [visited, linked] = [[], new Set()];
    for (let version = 0; version < 500; version++) {
      for (const entry of random.sample(entries, 3)) {
        entry.id = Buffer.from(entry.id);
        entry.id[random.pick([0, idLength - 1, random.below(idLength)])]++;
      }
      if (random.chance(0.1))
        random.pick(entries).mode = random.pick(['100755', '040000', '160000', '40000']);
      // The first and the last name stay, as they mostly do.
      if (random.chance(0.3)) {
        const added = { mode: '100644', name: `n${version}`, id: random.bytes(idLength) };
        entries.splice(
          1 + random.below(entries.length - 4),
          entries.length > 20 ? random.below(4) : 0,
          added,
        );
      }
      const data = encode(entries);
      scanner.visitNew(data, (at, isTree) =>
        visited.push(`${isTree} ${data.toString('hex', at, at + idLength)}`),
      );
      data.fill(0);
      for (const { mode, id } of entries)
        if (mode !== '160000') linked.add(`${mode.endsWith('40000')} ${id.toString('hex')}`);
    }
    expect(new Set(visited)).toEqual(linked);
    expect(visited.length).toBeLessThan(500 * 6);
  },
);

test('a name is checked although a tree of the same length has passed', () => {
  const entries = directory(new Random(1), 20);
  const scanner = new LinkScanner(20, checkTree);
  scanner.visitNew(encode(entries), () => {});
  entries[0].name = '.git';
  for (let i = 0; i < 2; i++) expect(() => scanner.visitNew(encode(entries), () => {})).toThrow('unsafe');
});

test('an entry that keeps its id is visited again when its name or kind changes', () => {
  const entries = directory(new Random(2), 20);
  const scanner = new LinkScanner(20);
  scanner.visitNew(encode(entries), () => {});
  entries[5].name = 'renamed';
  entries[9].mode = '40000';
  const [data, visited] = [encode(entries), []];
  scanner.visitNew(data, (idStart, _, nameStart) =>
    visited.push(data.toString('latin1', nameStart, idStart - 1)),
  );
  expect(visited).toEqual(['renamed', 'f109']);
});
