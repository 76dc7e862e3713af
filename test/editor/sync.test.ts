import { expect, test } from 'vitest';
import { editorProject } from './harness/index.ts';

test('a push appears by itself, opens as a diff, and goes when git fetches it', async () => {
  const { box, editor, opened } = await editorProject();
  const sync = await opened();
  await expect.poll(() => sync.rows()).toContain('Up to date');

  await box.commit('source', { 'src/greeting.txt': 'hello there\n' }, 'Greet');
  await box.git('source', 'push', '-q', 'origin', 'main');
  await sync.expand('origin/main, 1 commit', 'Greet, Test');
  await sync.row('src/greeting.txt, added').click();
  await expect.poll(() => editor.editorText()).toContain('hello there');

  await box.git('work', 'fetch', '-q');
  await expect
    .poll(() => sync.rows())
    .toEqual([expect.stringMatching(/^work, Live, last synced/), 'Up to date']);
});
