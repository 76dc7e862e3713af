import { expect, test } from 'vitest';
import { encodeText, fromByteString } from '../../../shared/bytes.ts';
import { checkTree } from '../../../shared/git/tree-check.ts';
import { TreeCursor } from '../../../shared/git/tree.ts';
import { readObjects, writeObject } from '../../support/git-objects.ts';
import { randomHistory } from '../../support/history.ts';
import { Random } from '../../support/random.ts';
import { sandbox } from '../../support/sandbox.ts';

/** A tree of entries that are each given as `mode name`. */
const tree = (...entries: string[]) =>
  fromByteString(entries.map((entry) => `${encodeText(entry)}\0${'i'.repeat(20)}`).join(''));
const check = (data: Buffer) => checkTree(data, 20, () => {});

test.each([
  ['sha1', 20],
  ['sha256', 32],
] as const)('%s trees pass the check and list as in git', async (hash, length) => {
  const box = sandbox();
  await randomHistory(box, 'repo.git', { seed: 5, commits: 20, hash });
  for (const { id, data } of (await readObjects(box, 'repo.git')).filter(({ type }) => type === 'tree')) {
    let listing = '';
    checkTree(data, length, ({ mode, isTree, isBlob, idStart, name }) => {
      const type = isTree ? 'tree' : isBlob ? 'blob' : 'commit';
      listing += `${mode.toString(8).padStart(6, '0')} ${type} ${data.toString('hex', idStart, idStart + length)}\t${name}\0`;
    });
    expect(listing).toBe((await box.gitBytes('repo.git', ['ls-tree', '-z', id])).toString('latin1'));
  }
});

test('a name is refused exactly when git fsck calls it unsafe', async () => {
  const unsafe = [
    '.',
    '..',
    'a/b',
    '/',
    '.git',
    '.GIT',
    '.gIt',
    '.git.',
    '.git . ',
    '.git:stream',
    '.git\\x',
    'x\\.git',
  ];
  unsafe.push(
    'git~1',
    'GIT~1 ',
    'a\\git~1',
    '.g\u200cit',
    '\ufeff.git',
    '.git\u202e',
    '.git::$INDEX_ALLOCATION',
  );
  const safe = [
    '.gitignore',
    '.github',
    '.git.x',
    'git',
    'git~2',
    'git~10',
    'x.git',
    '...',
    ' .git',
    'a\\b',
    'é',
    '.gït',
    'a\nb',
  ];
  const box = sandbox();
  await box.git('.', 'init', '-q', '--bare');
  const ids = new Map<string, string>();
  for (const name of [...unsafe, ...safe])
    ids.set(name, await writeObject(box, '.', 'tree', tree(`160000 ${name}`)));
  const { stderr } = await box.quickGit('.', ['fsck', '--no-dangling']);
  expect([...ids.keys()].filter((name) => stderr.includes(ids.get(name)!))).toEqual(unsafe);

  for (const name of [...unsafe, ''])
    expect(() => check(tree('100644 !', `40000 ${name}`)), name).toThrow('unsafe');
  for (const name of safe) expect(() => check(tree(`100644 ${name}`)), name).not.toThrow();
});

test('two entries of one name are refused wherever they sort', () => {
  const random = new Random(1);
  const names = ['a', 'a!', 'a.', 'a.b', 'a.b.c', 'a0', 'ab', 'b', 'é'];
  for (let i = 0; i < 3000; i++) {
    const entries = Array.from({ length: 2 + random.below(4) }, () => ({
      name: random.pick(names),
      isTree: random.chance(0.5),
    }));
    const key = ({ name, isTree }) => Buffer.from(isTree ? `${name}/` : name);
    if (i % 4) entries.sort((a, b) => key(a).compare(key(b)));
    const data = tree(...entries.map(({ name, isTree }) => `${isTree ? 40000 : 100644} ${name}`));
    if (new Set(entries.map(({ name }) => name)).size < entries.length)
      expect(() => check(data)).toThrow('two entries');
    else expect(() => check(data)).not.toThrow();
  }
});

test('the odd modes of old histories are accepted', () => {
  const kinds: string[] = [];
  checkTree(tree('040000 a', '0100644 b', '100664 c', '40755 d'), 20, ({ isTree, isBlob }) => {
    kinds.push(isTree ? 'tree' : isBlob ? 'blob' : 'commit');
  });
  expect(kinds).toEqual(['tree', 'blob', 'blob', 'tree']);
});

test('a malformed mode or an entry that is cut short is refused', () => {
  for (const mode of ['', '10064x', '100648', '-1', '1'.repeat(12)])
    expect(() => check(tree(`${mode} a`))).toThrow('mode');
  const data = tree('100644 name');
  for (let length = 1; length < data.length; length++) {
    expect(() => check(data.subarray(0, length))).toThrow(expect.objectContaining({ code: 'CORRUPT' }));
  }
  expect(new TreeCursor(Buffer.alloc(0), 20).next()).toBe(false);
});
