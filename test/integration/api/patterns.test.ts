import { expect, test } from 'vitest';
import { apiClient } from '../../support/api-client.ts';
import { Random } from '../../support/random.ts';
import { commitText, serving } from './fixtures.ts';

const ROUNDS = Number(process.env.ROUNDS ?? 1);
const NAMES = ['a', 'b', 'ab', 'a-b', 'A1', ']', '[', '!', '*', '\\', '\xe9'];
// Older versions of git take "a**/" for "a" and "**/", so "**" is always a whole name here.
const PARTS = [
  'a',
  'b',
  'a*',
  '*b',
  '?',
  '[ab]',
  '[!a]',
  '[]-b]',
  '[a-]',
  '[',
  '[[:upper:]]',
  '[[:no:]]',
  '[^\\]]',
  '\\*',
  '\\',
  '-',
  '\xe9',
];
const STATES = [
  'export-ignore',
  '-export-ignore',
  '!export-ignore',
  'eol=crlf',
  '-text',
  'binary',
  'macro',
  '-macro',
  'ident',
];

test.each(Array.from({ length: ROUNDS }, (_, seed) => seed))(
  'random attributes give the same archive as in git (%i)',
  async (seed) => {
    const random = new Random(seed);
    const several = (most: number, make: () => string) =>
      Array.from({ length: 1 + random.below(most) }, make);
    const name = () =>
      random.chance(0.25)
        ? random.pick(['*', '**'])
        : several(2, () => random.pick(PARTS))
            .join('')
            .replace('**', '*');
    const slash = () => (random.chance(0.15) ? '/' : '');
    const line = () =>
      `${slash()}${several(3, name).join('/')}${slash()} ${several(2, () => random.pick(STATES)).join(' ')}\n`;
    const files = Object.fromEntries(
      Array.from({ length: 300 }, () => [
        several(4, () => random.pick(NAMES)).join('/') + random.pick(['a', 'b']).repeat(2),
        '$Id$\n',
      ]),
    );
    const commits = Array.from({ length: 12 }, (_, at) =>
      commitText({
        ...(at === 0 && files),
        '.gitattributes': `[attr]macro ${random.pick(STATES)}\n${several(25, line).join('')}`,
        'a/.gitattributes': several(8, line).join(''),
      }),
    );
    const { box, node } = await serving(commits.join(''));
    const archives = new Set();
    for (const at of commits.keys()) {
      const rev = `main~${at}`;
      const [ours, git] = await Promise.all([
        apiClient(node.repo).get('archive', { rev, format: 'tar' }),
        box.gitBytes('source', ['archive', rev]),
      ]);
      expect(
        ours.equals(git),
        await box.git('source', 'show', `${rev}:.gitattributes`, `${rev}:a/.gitattributes`),
      ).toBe(true);
      archives.add(ours.length);
    }
    expect(archives.size).toBeGreaterThan(2);
  },
);
