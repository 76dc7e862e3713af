import { expect, test } from 'vitest';
import { encodeText } from '../../../shared/bytes.ts';
import { isValidRefName, MAX_REF_NAME_BYTES } from '../../../shared/git/ref-name.ts';
import { Random } from '../../support/random.ts';
import { sandbox } from '../../support/sandbox.ts';

test('agrees with git check-ref-format', async () => {
  const box = sandbox();
  const random = new Random(1);
  const parts = ['a', 'b', 'é', '.', '/', '.lock', 'lock', '@', '{', '-', '\u00a0'];
  const names = [
    ...Array.from({ length: 127 }, (_, code) => `refs/heads/a${String.fromCharCode(code + 1)}b`),
    ...Array.from(
      { length: 300 },
      () => `refs/${random.sample(parts, 2).join('')}/${random.sample(parts, random.below(4)).join('')}`,
    ),
    'refs/heads/a\n',
    'refs/heads/a..b',
  ];
  for (const name of names) {
    const { status } = await box.quickGit('.', ['check-ref-format', name]);
    expect(isValidRefName(encodeText(name)), JSON.stringify(name)).toBe(status === 0);
  }
});

test('also requires refs/<kind>/ and a bounded length', () => {
  const longest = 'refs/heads/'.padEnd(MAX_REF_NAME_BYTES, 'a');
  const names = ['HEAD', 'main', 'heads/main', 'refs/stash', 'refs/heads/a\0', longest, `${longest}a`];
  expect(names.filter(isValidRefName)).toEqual([longest]);
});
