import { expect, test } from 'vitest';
import { parseCommit, parseTag, subjectOf } from '../../../shared/git/commit.ts';
import { COMMIT, SHA1, SHA256 } from '../../../shared/git/object.ts';
import { writeObject } from '../../support/git-objects.ts';
import { sandbox } from '../../support/sandbox.ts';

const [A, B, C] = ['a', 'b', 'c'].map((digit) => digit.repeat(40));
const CORRUPT = expect.objectContaining({ code: 'CORRUPT' });
const parse = (text: string) => parseCommit(Buffer.from(text), SHA1);

test.each([
  ['T <t@example.com> 1600000000 +0100', 1_600_000_000],
  ['T <t@example.com> 0 +0000', 0],
  ['T <t@example.com> -5 +0000', 0],
  ['T <t@example.com> 0001600000000 +051800', 1_600_000_000],
  ['T <t@example.com> 4294967297 +0000', 2 ** 32 + 1],
  [`T <t@example.com> ${'9'.repeat(400)} +0000`, 2 ** 40],
  ['T <a> <b>  12', 12],
  ['T <t@example.com>', 0],
  ['T <t@example.com> Thu Apr 7 2005', 0],
  ['no address 1600000000 +0000', 0],
])('the committer %s has the date %i', (committer, time) => {
  expect(parse(`tree ${A}\nauthor T <t> 7 +0000\ncommitter ${committer}\n\ncommitter <t> 9\n`).time).toBe(
    time,
  );
});

test('only the lines after the tree are parents', () => {
  const text = `tree ${A}\nparent ${B}\nparent ${C.toUpperCase()}\nauthor T\nparent ${A}\nmergetag x\n parent ${A}\n\nparent ${A}\n`;
  expect(parse(text)).toEqual({ tree: A, parents: [B, C], time: 0 });
});

test('malformed links are refused', () => {
  for (const links of [
    '',
    `parent ${A}`,
    `tree ${A}0`,
    `tree  ${A}`,
    `tree ${A}\r`,
    `tree ${A}\nparent ${B.slice(1)}`,
  ]) {
    expect(() => parse(`${links}\nauthor T\n\n`)).toThrow(CORRUPT);
  }
  expect(() => parseCommit(Buffer.from(`tree ${A}\nauthor T\n\n`), SHA256)).toThrow(CORRUPT);
});

test('a tag gives its target, with or without a tagger', () => {
  const parseText = (text: string) => parseTag(Buffer.from(text), SHA1);
  expect(parseText(`object ${A}\ntype commit\ntag v1\n\nold style\n`)).toEqual({ object: A, type: COMMIT });
  for (const rest of ['type branch\ntag v1', 'tag v1\ntype commit', 'type commit\ntagger T']) {
    expect(() => parseText(`object ${A}\n${rest}\n\nmessage\n`)).toThrow(CORRUPT);
  }
});

// One such object in a repository would make every clone of it fail.
test('a commit or tag that is cut so short that git cannot parse it is refused', async () => {
  const box = sandbox();
  await box.git('.', 'init', '-q');
  const parent = await box.commit('.', {});
  const tree = await box.git('.', 'rev-parse', 'HEAD^{tree}');
  const cases = [
    ['commit', parseCommit, `tree ${tree}`],
    ['commit', parseCommit, `tree ${tree}\nparent ${parent}\n`],
    ['tag', parseTag, `object ${parent}\ntype commit\ntag version-1`],
    ['tag', parseTag, `object ${tree}\ntype tree\ntag \n`],
  ] as const;
  for (const [type, parser, text] of cases) {
    const id = await writeObject(box, '.', type, text);
    expect((await box.quickGit('.', ['rev-list', '--objects', id])).status, text).not.toBe(0);
    expect(() => parser(Buffer.from(text), SHA1), text).toThrow(CORRUPT);
  }
});

test('the subject is the first line of the message', () => {
  expect(subjectOf(Buffer.from(`tree ${A}\ngpgsig a\n \n b\n\nÜber\nmore\n`))).toBe('Über');
  expect(subjectOf(Buffer.from(`tree ${A}\n`))).toBe('');
});
