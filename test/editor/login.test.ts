import { expect, test } from 'vitest';
import { startNodeProcess } from '../support/node-process.ts';
import { lockKey, startSshAgent } from '../support/ssh-agent.ts';
import { startSshd } from '../support/sshd.ts';
import { HOSTED } from '../support/upstream.ts';
import { editorWithHost } from './host-login.ts';

test('a credential helper that may prompt is asked about once, and Allow mends every repository', async () => {
  const { box, host, agent, editor, userConfig } = await editorWithHost();
  const helper = 'credential.helper=!f() { echo username=me; echo password=secret; }; f';
  for (const name of ['one', 'two']) await box.git('.', 'clone', '-q', '-c', helper, host.url, name);
  host.password = 'secret';
  for (const name of ['one', 'two']) await agent.dht(name, 'register');
  await (await agent.client()).stopAgent();
  editor.open(box.path('one'), box.path('two'));
  const question = editor.notification('Git DHT would use your ssh-agent or credential helper');
  await question.getByRole('button', { name: 'No', exact: true }).click();
  const sync = await editor.view('Sync');
  await expect.poll(() => sync.text()).toContain('Prefetching needs your ssh-agent or credential helper');
  await expect.poll(async () => (await agent.remote('two')).untrusted).toBe(true);
  expect(userConfig()).not.toContain('trustLogin');

  await editor.palette('Prefetch Now');
  await editor.choose('one');
  const failure = editor.notification('needs your ssh-agent or credential helper');
  expect(await failure.innerText()).not.toMatch(/git (config|dht) /);
  await failure.getByRole('button', { name: 'Allow' }).click();
  for (const name of ['one', 'two']) await sync.shows(`${name}, Watching`);
  expect(userConfig()).toContain('trustLogin = true');
  expect(await question.count()).toBe(0);
});

test('SSH with an ssh-agent takes one click, and the next repository is not asked about it', async () => {
  const { box, agent, editor, userConfig } = await editorWithHost();
  const sshd = await startSshd(box);
  for (const name of ['one', 'two'])
    await box.git('.', 'clone', '-q', '-c', `core.sshCommand=${sshd.command}`, sshd.url(HOSTED), name);
  const { env } = await startSshAgent(box, 'agent.sock', await lockKey(box));
  editor.open(box.path('one'));
  const offer = editor.notification(/Download new commits of one.*would use your ssh-agent in/);
  await offer.waitFor();
  // The shared editor was started before this ssh-agent.
  await box.tryGit('.', ['dht', 'status'], { env });
  await offer.getByRole('button', { name: 'Prefetch' }).click();
  const sync = await editor.view('Sync');
  await sync.shows('one, Watching');
  expect(userConfig()).toContain('trustLogin = true');

  editor.open(box.path('one'), box.path('two'));
  const second = editor.notification('Download new commits of two');
  expect(await second.innerText()).not.toContain('ssh-agent');
  await second.getByRole('button', { name: 'Prefetch' }).click();
  await sync.shows('two, Watching');
  expect((await agent.call('info')).stopsWithEditor).toBe(true);
});

test('Publish Repository asks for the token once, and again only if it is refused', async () => {
  const { box, editor } = await editorWithHost();
  const node = await startNodeProcess(box);
  const create = ['token', 'create', '--data', node.data, 'Developer', 'write:*'];
  const token = (await box.run('.', 'git-dht-node', create)).stdout.trim();
  await box.git('source', 'remote', 'remove', 'origin');
  await box.git('source', 'tag', 'v1');
  editor.open(box.path('source'));
  const sync = await editor.view('Sync');
  await expect.poll(() => sync.text()).toContain('No remote here is known');

  await editor.palette('Publish Repository');
  await editor.answer('The URL of the new repository', node.repo('team/new'));
  await editor.choose('All branches and tags');
  await editor.answer('User name', 'developer');
  await editor.answer('Access token', 'wrong');
  await editor.choose('On disk');
  await editor.answer('refused this token', 'developer');
  await editor.answer('Access token', token);
  await sync.shows('source, Live');
  const withToken = node.repo('team/new').replace('//', `//developer:${token}@`);
  expect((await box.git('.', 'ls-remote', '--refs', withToken)).match(/refs\S+/g)).toEqual([
    'refs/heads/main',
    'refs/tags/v1',
  ]);
  expect(await editor.notification('token').count()).toBe(0);
});
