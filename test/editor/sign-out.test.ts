import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { editorProject } from './harness/index.ts';

test('Sign Out erases the token and ends its connections, and Sign In catches up', async () => {
  const { box, node, agent, editor, url, push } = await editorProject();
  for (const folder of ['work', 'elsewhere']) await box.git('.', 'clone', '-q', url, folder);
  const create = ['token', 'create', '--data', node.data, 'Developer', 'write:*'];
  const token = (await box.run('.', 'git-dht-node', create)).stdout.trim();
  const withToken = url.replace('//', `//developer:${token}@`);
  await box.git('source', 'remote', 'set-url', 'origin', withToken);
  const store = box.path('credentials');
  for (const folder of ['work', 'elsewhere']) {
    await box.git(folder, 'config', 'credential.helper', `store --file='${store}'`);
    await box.gitBytes(folder, ['credential', 'approve'], { input: `url=${withToken}\n\n` });
    await agent.dht(folder, 'register');
  }
  editor.open(box.path('work'));
  const sync = await editor.view('Sync');
  await sync.shows('work, Live, last synced');

  await editor.palette('Sign Out');
  await sync.shows('work, Signed out');
  expect(readFileSync(store, 'utf8')).toBe('');
  await expect.poll(() => agent.remote('elsewhere')).toMatchObject({ pausedBy: 'credentials' });
  await push();
  await expect(agent.call('history', { path: box.path('work'), limit: 1 })).rejects.toThrow(
    /[Aa]uthentication failed/,
  );
  const history = await editor.view('Ref History');
  await expect.poll(() => history.text()).toContain('once the remote accepts the login');

  await editor.palette('Sign In');
  await editor.answer('User name', 'developer');
  await editor.answer('Access token', token);
  await (await editor.view('Sync')).shows('origin/main, 1 commit');
});
