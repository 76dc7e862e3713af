import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { TestAgent } from '../support/agent.ts';
import { startNodeProcess } from '../support/node-process.ts';
import { sandbox } from '../support/sandbox.ts';
import { lockKey, startSshAgent } from '../support/ssh-agent.ts';
import { startSshd } from '../support/sshd.ts';
import { HOSTED, plainHost } from '../support/upstream.ts';
import { withEditor } from './harness/index.ts';

/** No agent runs at first, so the editor starts one that shares its Git configuration. That is restored afterwards. */
async function editorWithHost() {
  const parts = await withEditor(async () => {
    const box = sandbox();
    return { box, host: await plainHost(box), agent: new TestAgent(box) };
  });
  await (await parts.agent.client()).stopAgent();
  const path = join(parts.editor.root, '.gitconfig');
  const before = readFileSync(path);
  onTestFinished(() => {
    writeFileSync(path, before);
    rmSync(join(parts.editor.root, '.git-credentials'), { force: true });
  });
  return { ...parts, userConfig: () => readFileSync(path, 'utf8') };
}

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

test("Clone and Push use the editor's own sign-in for a host that wants one", async () => {
  const { box, host, agent, editor } = await editorWithHost();
  host.password = 'secret';
  async function signIn() {
    await editor.answer('Git: http://127.0.0.1', 'me');
    await editor.page.locator('.quick-input-widget input[type=password]').waitFor();
    await editor.answer('Git: http://me@127.0.0.1', 'secret');
  }
  await editor.palette('Clone');
  await editor.answer('The URL', host.url);
  await editor.answer('The folder', box.path('project'));
  await signIn();
  await editor.dialog.getByRole('button', { name: 'Add to Workspace' }).click();
  await expect
    .poll(async () => (await agent.call('status')).repositories)
    .toMatchObject([{ path: box.path('project') }]);
  await expect.poll(async () => (await editor.view('Sync')).text()).toContain('Sign In');

  const id = await box.commit('project', { mine: 'file' });
  await editor.palette('Push');
  await signIn();
  await expect.poll(() => editor.statusBar()).toContain('Pushed main');
  expect(await box.git(HOSTED, 'rev-parse', 'main')).toBe(id);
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
