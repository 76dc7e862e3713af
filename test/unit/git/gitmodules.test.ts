import { expect, test } from 'vitest';
import { checkGitmodules, isGitmodules } from '../../../shared/git/gitmodules.ts';
import { checkTree } from '../../../shared/git/tree-check.ts';
import { idOf, packOf, treeOf, wholeEntry } from '../../support/packs.ts';
import { sandbox } from '../../support/sandbox.ts';

/** What `git fsck` reports as errors of a repository with these objects. */
async function fsckErrors(entries: Buffer[]) {
  const box = sandbox();
  await box.git('.', 'init', '-q', '--bare');
  await box.gitBytes('.', ['unpack-objects'], { input: packOf(entries) });
  const { stderr } = await box.quickGit('.', ['fsck', '--no-dangling']);
  return stderr.replace(/^(?!error).*/gm, '');
}

function throws(work: () => unknown) {
  try {
    work();
    return false;
  } catch (error) {
    expect(error.code).toBe('CORRUPT');
    return true;
  }
}

test('a symbolic link is refused under exactly the names that git takes for .gitmodules', async () => {
  const unsafe = [
    '.gitmodules',
    '.GitModules',
    '.gitmodules . ',
    '.gitmodules:x',
    '.git\u200cmodules',
    'a\\.gitmodules',
    'gitmod~1',
    'GITMOD~4 ',
    'gi7eba~9',
    'gi7e~123',
    '~1000000',
  ];
  const safe = [
    '.gitmodules.x',
    'gitmodules',
    'x.gitmodules',
    'gitmod~5',
    'gi7eba~0',
    'gi7e~12',
    '.gitmodules\\a',
    '.gitignore',
  ];
  const treeWith = (name: string) => treeOf(['120000', name, idOf('blob', '')]);
  const names = [...unsafe, ...safe];
  const errors = await fsckErrors([
    wholeEntry('blob', ''),
    ...names.map((name) => wholeEntry('tree', treeWith(name))),
  ]);
  expect(names.filter((name) => errors.includes(idOf('tree', treeWith(name))))).toEqual(unsafe);
  const check = (name: string) =>
    checkTree(treeWith(name), 20, (entry, suspect) => suspect && isGitmodules(entry));
  expect(names.filter((name) => throws(() => check(name)))).toEqual(unsafe);
});

test('the content of .gitmodules is refused exactly when git fsck refuses it', async () => {
  const setting = (line: string) => `[submodule "a"]\n\t${line}\n`;
  const url = (value: string) => setting(`url = ${value}`);
  const named = (name: string) => `[submodule "${name}"]\npath = a\n`;
  const unsafe = [
    ...['', '..', '../a', 'a/../b', 'a\\\\..', '.\\./a'].map(named),
    ...['-x', '"-x"', '\\\n-x', '""-x', './%0a', '../a\\nb', 'git://h/%0A', '../:x', './../../\x2fx'].map(
      url,
    ),
    ...[
      'https:///x',
      'http::x',
      'https://u@/x',
      'https://h/%0ax',
      'ftp://u%0a@h/',
      'https::https://h/\\n',
    ].map(url),
    ...['path = -x', 'PATH=-x ; comment', 'update = !rm'].map(setting),
    '[Submodule.a]url=-x',
    '[submodule "a"]\r\n url = -x\r\n',
    '[submodule "a.url\0"]\nx = -x\n',
    `${url('-x')}[broken`,
  ];
  const safe = [
    ...['a', 'a..b', '...', 'a/b', 'é'].map(named),
    ...['https://example.com/a.git', '../a.git', './/a', 'git@example.com:a.git', 'a-b', '" -x"', '"-x'].map(
      url,
    ),
    ...['path = a # -x', 'update = rebase', 'url', 'branch = -x', '# url = -x'].map(setting),
    '[other "a"]\nurl = -x\n',
    '[submodule]\nurl = -x\n',
    `<<<<<<< HEAD\n${url('-x')}`,
    '',
  ];
  const files = [...unsafe, ...safe];
  const errors = await fsckErrors(
    files.flatMap((file) => [
      wholeEntry('blob', file),
      wholeEntry('tree', treeOf(['100644', '.gitmodules', idOf('blob', file)])),
    ]),
  );
  expect(files.filter((file) => errors.includes(idOf('blob', file)))).toEqual(unsafe);
  expect(files.filter((file) => throws(() => checkGitmodules(Buffer.from(file))))).toEqual(unsafe);
});
