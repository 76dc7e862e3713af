import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { FaultyNode } from '../support/agent-faulty-node.ts';
import { editorProject } from './harness/index.ts';

test('Connect to Cluster undoes a wrong URL, and Publish Repository creates the repository', async () => {
  const { box, node, editor } = await editorProject();
  await box.git('.', 'init', '-q', 'local');
  await box.commit('local', { file: 'one' });
  await box.git('local', 'tag', 'v1');
  await box.git('local', 'branch', 'other');
  editor.open(box.path('local'));
  const sync = await editor.view('Sync');
  await expect.poll(() => sync.text()).toContain('No remote here is known');

  await editor.palette('Connect to Cluster');
  await editor.answer('The URL of local', node.repo('team/new'));
  await editor.notification('to create it, use Publish Repository').waitFor();
  expect(await box.git('local', 'remote')).toBe('');

  await editor.palette('Publish Repository');
  await editor.answer('The URL of the new repository', node.repo('team/new'));
  await editor.choose('All branches and tags');
  await sync.shows('local, Live');
  expect((await box.git('local', 'ls-remote', '--refs')).match(/refs\S+/g)).toEqual([
    'refs/heads/main',
    'refs/heads/other',
    'refs/tags/v1',
  ]);
  expect(await box.git('local', 'rev-parse', '--abbrev-ref', '@{upstream}')).toBe('origin/main');
  expect(await editor.notification('is on a Git DHT cluster').count()).toBe(0);

  await editor.palette('Connect to Cluster');
  await editor.answer('The URL of local', node.repo());
  await editor.answer('A name for the new remote', 'team');
  await sync.shows('team/main, 1 commit');
});

test('a repository that cannot be read shows the error, and works once that is mended', async () => {
  const { box, editor, url } = await editorProject();
  await box.git('.', 'clone', '-q', url, 'work');
  // Only the agent reads this file.
  const config = readFileSync(box.path('.gitconfig'));
  writeFileSync(box.path('.gitconfig'), '[broken');
  editor.open(box.path('work'));
  const sync = await editor.view('Sync');
  await expect.poll(() => sync.text()).toMatch(/cannot read the repository|bad config line/);
  await editor.palette('Start Prefetching');
  await editor.notification(/Cannot use .* bad config line/).waitFor();
  writeFileSync(box.path('.gitconfig'), config);
  await editor.palette('Start Prefetching');
  await sync.shows('work, Live');
});

test('the offline and signed-out states each have their way out', async () => {
  const { box, agent, node, editor, url } = await editorProject();
  await box.git('.', 'clone', '-q', url, 'work');
  await node.stop();
  await agent.call('register', { path: box.path('work') });
  // The editor then starts an agent that shares its Git configuration.
  await (await agent.client()).stopAgent();
  editor.open(box.path('work'));
  const sync = await editor.view('Sync');
  await sync.button('Try Now');
  await editor.notification('cannot reach').waitFor();

  const guarded = await new FaultyNode(box, 'source').start();
  guarded.authorization = `Basic ${btoa('developer:right')}`;
  await box.git('work', 'remote', 'set-url', 'origin', guarded.url);
  await expect.poll(() => sync.text()).toContain('needs an access token');
  await sync.button('Sign In');
  await editor.answer('User name', 'developer');
  await editor.answer('Access token', 'wrong');
  await editor.choose('On disk');
  await editor.page.locator('.quick-input-widget:visible', { hasText: 'refused this token' }).waitFor();
  await editor.input.press('Escape');

  // This header would be sent in place of any token, so the token is not blamed.
  await box.git('work', 'config', 'http.extraHeader', `Authorization: Basic ${btoa('old:old')}`);
  await editor.palette('Sign In');
  await editor.answer('User name', 'developer');
  await editor.answer('Access token', 'right');
  await editor.notification('The token was not sent, because the Git setting http.extraHeader').waitFor();
  await box.git('work', 'config', '--unset', 'http.extraHeader');
  await editor.palette('Prefetch Now');
  await expect.poll(() => sync.rows()).toContain('Up to date');
  expect(await editor.notification('refused this token').count()).toBe(0);
});

test('the view follows the node down and up again, and keeps the last success', async () => {
  const { node, editor, opened, push } = await editorProject();
  const sync = await opened();
  await node.stop('SIGKILL');
  await sync.shows('work, Offline, last synced');
  await expect.poll(() => editor.statusBar()).toContain('Offline');
  await sync.action('Cannot reach the cluster', 'Prefetch Now');
  await editor.notification('Could not prefetch work: cannot reach').waitFor();

  await node.start();
  await push();
  await sync.shows('work, Live');
  await expect.poll(() => editor.statusBar()).toContain('1 incoming');
});
