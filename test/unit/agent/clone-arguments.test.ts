import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parseCloneArguments } from '../../../agent/commands/clone-arguments.ts';
import { sandbox } from '../../support/sandbox.ts';

test('each option of the installed git that takes a value is known to', async () => {
  const options = (await sandbox().git('.', 'clone', '--git-completion-helper-all')).split(' ');
  const parse = (option: string) => parseCloneArguments([option.replace('=', ''), 'first', 'second']).url;
  for (const option of options.filter((each) => each !== '--'))
    expect([option, parse(option)]).toEqual([option, option.endsWith('=') ? 'second' : 'first']);
});

test.each([
  ['-q --bare -b topic -o home URL', true],
  ['-qnbtopic --recurse-submodules=lib -j2 -c core.autocrlf=true URL', true],
  ['--depth 1 URL', false],
  ['URL --dep=1', false],
  ['--no-tags URL', false],
  ['--single-branch URL', false],
  ['--filter=blob:none URL', false],
  ['--reference ../other URL', false],
  ['-c url.https://other/.insteadOf=https://host/ URL', false],
  ['--an-option-of-a-later-git URL', false],
])('"%s" can use a seed: %s', (line, seedable) => {
  expect(parseCloneArguments(line.split(' '))).toMatchObject({ url: 'URL', seedable });
});

test.each([
  ['--verify=later -q URL', '-q URL', 'later'],
  ['URL --verify later --verify=first DIR', 'URL DIR', 'first'],
  ['-b --verify=later URL', '-b --verify=later URL', undefined],
  ['-- URL --verify=later', '-- URL --verify=later', undefined],
])('of "%s", git is given "%s"', (line, forGit, verify) => {
  const expected = { args: forGit.split(' '), url: 'URL', seedable: true, verify };
  expect(parseCloneArguments(line.split(' '))).toMatchObject(expected);
});

test.each(['URL --verify', '--verify URL', '--verify= URL'])('"%s" is refused', (line) => {
  expect(() => parseCloneArguments(line.split(' '))).toThrow(/must be "first" or "later"/);
});

test.each(['a.git', 'a.git/', 'a/.git', 'a.b.git//', 'two  words.git', 'a@b.git'])(
  'the folder for %s is the one that git chooses',
  async (name) => {
    const box = sandbox();
    await box.git('.', 'init', '-q', '--bare', `served/${name}`);
    for (const flags of [[], ['--mirror']]) {
      const args = [...flags, box.path('served') + `/${name}`];
      const before = readdirSync(box.root);
      await box.git('.', 'clone', '-q', ...args);
      expect([parseCloneArguments(args).folder]).toEqual(
        readdirSync(box.root).filter((each) => !before.includes(each)),
      );
    }
  },
);
