import { cpSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { recordInstallation, recordSetting } from '../../../agent/commands/editor-record.ts';
import { helperKey, setCredentialHelper, storeCredentials } from '../../../agent/commands/sign-in.ts';
import { asUser, editorClient } from '../../support/editor-client.ts';
import { DIST, sandbox, type Sandbox } from '../../support/sandbox.ts';
import { plainProject } from './project.ts';

/** Puts the hook where an editor would have it, with a launcher. Returns a function that runs it as the manifest says. */
async function install(box: Sandbox, editor = 'code') {
  const folder = box.path(editor, 'extensions/git-dht.git-dht-0.1.0');
  const launchers = box.path(editor, 'storage/bin');
  for (const file of ['dist/lib/uninstall.js', 'dist/package.json', 'package.json'])
    cpSync(join(DIST, '../extension', file), join(folder, file));
  mkdirSync(launchers, { recursive: true });
  writeFileSync(join(launchers, 'git-dht'), '');
  await asUser(box, () => recordInstallation({ folder, launchers }));
  const { scripts } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const hook = join(folder, scripts['vscode:uninstall'].replace(/^node /, ''));
  return async () => {
    const { status } = await box.run('.', process.execPath, [hook]);
    rmSync(folder, { recursive: true });
    expect(existsSync(launchers)).toBe(false);
    return status;
  };
}

async function editorWithClone() {
  const parts = await plainProject();
  const { box, host } = parts;
  const uninstall = await install(box);
  const editor = await editorClient(box);
  const prefetched = async (folder: string, params = {}) => {
    await box.git('.', 'clone', '-q', host.url, folder);
    await editor.call('register', { path: box.path(folder), ...params });
    await editor.call('prefetch', { path: box.path(folder) });
  };
  await prefetched('work', { byEditor: true });
  const registered = () =>
    JSON.parse(readFileSync(box.path('agent-home/state.json'), 'utf8')).repositories.map(
      ({ gitDir }) => gitDir,
    );
  return { ...parts, uninstall, editor, prefetched, registered };
}

test.each(['running', 'stopped'])(
  'an uninstall removes all that the extension added, with its agent %s',
  async (state) => {
    const { box, host, agent, uninstall, editor, registered } = await editorWithClone();
    const before = readFileSync(box.path('.gitconfig'), 'utf8');
    const account = { cwd: box.root, url: host.url };
    await box.git('.', 'config', '--global', 'dht.trustLogin', 'true');
    await asUser(box, async () => {
      recordSetting({ key: 'dht.trustLogin', value: 'true' });
      await storeCredentials(account, 'me', 'secret', 'store');
      await setCredentialHelper(account, 'store');
      recordSetting({ key: helperKey(host.url), value: 'store' });
    });
    expect(readFileSync(box.path('.git-credentials'), 'utf8')).toContain('secret');
    expect(await agent.prefetched('work')).not.toEqual({});
    if (state === 'stopped') await editor.stopAgent();

    expect(await uninstall()).toBe(0);
    expect((await agent.tryDht('.', 'agent', 'status')).status).toBe(1);
    expect(readFileSync(join(agent.home, 'agent.log'), 'utf8').match(/started with pid/g)).toHaveLength(1);
    expect(registered()).toEqual([]);
    expect(await agent.prefetched('work')).toEqual({});
    expect(readFileSync(box.path('.gitconfig'), 'utf8')).toBe(before);
    expect(readFileSync(box.path('.git-credentials'), 'utf8')).toBe('');
  },
);

test('it leaves what the command line has made, and a setting that the user has changed', async () => {
  const { box, agent, uninstall, prefetched, registered } = await editorWithClone();
  await prefetched('mine');
  await prefetched('both', { byEditor: true });
  await agent.dht('both', 'register');
  await box.git('.', 'config', '--global', 'dht.trustLogin', 'false');
  await box.git('mine', 'config', 'remote.spare.dhtVia', 'http://127.0.0.1/a/b.git');
  await asUser(box, () => {
    recordSetting({ key: 'dht.trustLogin', value: 'true' });
    recordSetting({
      gitDir: box.path('mine/.git'),
      key: 'remote.spare.dhtVia',
      value: 'http://127.0.0.1/a/b.git',
    });
  });

  expect(await uninstall()).toBe(0);
  expect((await agent.tryDht('.', 'agent', 'status')).status).toBe(0);
  expect(registered()).toEqual([box.path('mine/.git'), box.path('both/.git')]);
  expect(await agent.prefetched('work')).toEqual({});
  expect(await agent.prefetched('both')).not.toEqual({});
  expect(await box.git('.', 'config', 'dht.trustLogin')).toBe('false');
  expect(await box.git('mine', 'config', '--list')).not.toContain('dhtvia');
});

test('it leaves a repository whose owner is unknown, as after an upgrade', async () => {
  const { box, agent, uninstall, editor, registered } = await editorWithClone();
  await editor.stopAgent();
  rmSync(join(agent.home, 'owners.json'));
  const next = await editorClient(box);
  await next.call('register', { path: box.path('work'), byEditor: true });
  expect(await uninstall()).toBe(0);
  await next.closed;
  expect(registered()).toEqual([box.path('work/.git')]);
});

test('it waits for the last of several editors', async () => {
  const { box, uninstall, editor, registered } = await editorWithClone();
  const uninstallOther = await install(box, 'insiders');
  expect(await uninstall()).toBe(0);
  expect((await editor.call('status', {})).repositories).toHaveLength(1);
  expect(await uninstallOther()).toBe(0);
  expect(registered()).toEqual([]);
});

test('it creates nothing if the extension has never run', async () => {
  const box = sandbox();
  const { status } = await box.run('.', process.execPath, [join(DIST, '../extension/dist/lib/uninstall.js')]);
  expect([status, existsSync(box.path('agent-home'))]).toEqual([0, false]);
});
