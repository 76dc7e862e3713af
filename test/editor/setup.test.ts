import { existsSync } from 'node:fs';
import { expect, test } from 'vitest';
import { editorProject } from './harness/index.ts';

test('a clone from a cluster is prefetched only after one question', async () => {
  const { box, agent, editor, url } = await editorProject();
  for (const folder of ['declined', 'accepted']) await box.git('.', 'clone', '-q', url, folder);
  const sync = await editor.view('Sync');
  editor.open(box.path('declined'));
  await editor
    .notification('declined is on a Git DHT cluster')
    .getByRole('button', { name: 'No', exact: true })
    .click();
  await expect.poll(() => sync.text()).toContain('Start Prefetching');
  expect((await agent.call('status')).repositories).toEqual([]);

  await editor.reset();
  editor.open(box.path('declined'), box.path('accepted'));
  await editor.notification('accepted is on').getByRole('button', { name: 'Prefetch' }).click();
  await sync.shows('accepted, Live');
  expect(await editor.notifications()).toEqual([]);

  await sync.menu('accepted, Live', 'Stop Prefetching');
  await sync.button('Start Prefetching');
  await editor.choose('declined');
  await sync.shows('declined, Live');
});

test('Clone starts the agent, and its clone is live', async () => {
  const { box, agent, editor, url } = await editorProject();
  await (await agent.client()).stopAgent();
  await editor.palette('Clone');
  await editor.answer('The URL', 'nonsense');
  await editor.answer('Enter a URL such as', url);
  await editor.answer('The folder', box.path('cloned'));
  await editor.notification('Cloned into').getByRole('button', { name: 'Add to Workspace' }).click();
  await (await editor.view('Sync')).shows('cloned, Live');
  expect(existsSync(box.path('cloned/folder/file'))).toBe(true);
});

test('a dht:: remote without its helper is reported, and the fix lets the editor fetch', async () => {
  const { box, editor, opened, push, url } = await editorProject();
  const sync = await opened();
  await box.git('work', 'remote', 'set-url', 'origin', `dht::${url}`);
  const id = await push();
  await editor.builtIn('Git: Refresh');
  await editor
    .notification('git-remote-dht is not on PATH')
    .getByRole('button', { name: 'Add to PATH' })
    .click();
  const launcher = `${editor.root}/data/User/globalStorage/git-dht.git-dht/bin/git-dht`;
  await expect.poll(() => existsSync(launcher)).toBe(true);
  await sync.action('origin/main', 'Fetch');
  await expect.poll(() => box.git('work', 'rev-parse', 'origin/main')).toBe(id);
});

test('the walkthrough follows the first prefetch', async () => {
  const { editor, opened } = await editorProject();
  await editor.builtIn('Welcome: Open Walkthrough');
  await editor.choose('Get Started with Git DHT');
  await editor.page.getByText('Start prefetching', { exact: true }).first().waitFor();
  await opened();
  await expect.poll(() => editor.page.locator('.getting-started-step .codicon.complete').count()).toBe(3);
});

test('the settings narrow the branches, silence the notice, and turn it all off and on', async () => {
  const { box, agent, editor, opened, push } = await editorProject();
  const sync = await opened();
  editor.settings({ 'gitDht.branches': ['!wip/*'], 'gitDht.notices.forcePush': false });
  await expect.poll(async () => (await agent.status('work')).branches).toEqual(['!wip/*']);
  await box.git('source', 'checkout', '-q', '--orphan', 'rewritten');
  await push('main', 'wip/one');
  await expect
    .poll(async () => (await sync.rows()).slice(1))
    .toEqual(['origin/main was force-pushed, just now', 'origin/main, 1 commit']);

  editor.settings({ 'gitDht.enabled': false, 'gitDht.notices.forcePush': false });
  await expect.poll(async () => (await agent.status('work')).paused).toBe(true);
  await sync.button('Turn On');
  await sync.shows('work, Live');
  expect(await editor.notifications()).toEqual([]);
});
