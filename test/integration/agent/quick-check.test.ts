import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { packsQuickly } from '../../../agent/git/objects.ts';
import { Repository } from '../../../agent/git/repository.ts';
import { noise } from '../../support/noise.ts';
import { sandbox } from '../../support/sandbox.ts';

/** A repository of loose objects, with two commits beyond `tip`. */
async function ahead(content: string | Buffer = 'two') {
  const box = sandbox();
  await box.git('.', 'init', '-q', 'work');
  const tip = await box.commit('work', { 'a/b/file': 'zero', 'other/file': 'same' });
  await box.commit('work', { 'a/b/file': 'one' });
  const id = await box.commit('work', { 'a/b/file': content });
  const remove = async (revision: string) => {
    const name = await box.git('work', 'rev-parse', revision);
    rmSync(box.path('work/.git/objects', name.slice(0, 2), name.slice(2)));
  };
  return { remove, check: () => packsQuickly(new Repository(box.path('work/.git')), [id], { tips: [tip] }) };
}

test.each(['HEAD', 'HEAD~', 'HEAD~^{tree}', 'HEAD:a/b', 'HEAD~:a/b/file', 'HEAD:a/b/file'])(
  'the quick check passes a whole history, and not one without %s',
  async (revision) => {
    const { remove, check } = await ahead();
    expect(await check()).toBe(true);
    await remove(revision);
    expect(await check()).toBe(false);
  },
);

test('the quick check leaves large files to the full one', async () => {
  const { check } = await ahead(noise('large', 5 * 2 ** 20));
  expect(await check()).toBe(false);
});
