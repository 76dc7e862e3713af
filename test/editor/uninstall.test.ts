import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { expect, inject, test, vi } from 'vitest';
import { programPath } from '../../platform/processes.ts';
import { plainProject } from '../integration/agent/project.ts';
import { startCodeServer } from './harness/code-server.ts';
import { newWindow } from './harness/index.ts';

test('an editor with only git.path prefetches, takes its agent with it, and cleans up at an uninstall', async () => {
  const { box, host, agent, script } = await plainProject();
  const { codeServer, extensions: shared } = inject('editor');
  await box.git('.', 'clone', '-q', host.url, 'work');
  const id = await host.push();
  const extensions = box.path('extensions');
  cpSync(shared, extensions, { recursive: true });
  const list = box.path('extensions/extensions.json');
  writeFileSync(list, readFileSync(list, 'utf8').replaceAll(shared, extensions));

  mkdirSync(box.path('bin'));
  for (const name of ['sh', 'ps']) symlinkSync(programPath(name), box.path('bin', name));
  const git = script('my-git', `exec "${programPath('git')}" "$@"`);
  box.env.GIT_DHT_EDITOR_GRACE_SECONDS = '2';
  vi.stubEnv('PATH', box.path('bin'));
  // Without a shell the editor cannot take another PATH from a profile.
  box.env.SHELL = programPath('false', { PATH: '/usr/bin:/bin' });
  const url = await startCodeServer(box, codeServer, extensions, ['--disable-workspace-trust']).finally(() =>
    vi.unstubAllEnvs(),
  );
  const settings = {
    'git.path': git,
    'gitDht.newRepositories': 'prefetch',
    'gitDht.addCommandsToPath': true,
  };
  writeFileSync(box.path('data/Machine/settings.json'), JSON.stringify(settings));
  const window = await newWindow(box, `${url}?folder=${box.path('work')}`);
  await agent.reaches('work', id);
  const launcher = box.path('data/User/globalStorage/git-dht.git-dht/bin/git-dht');
  await expect.poll(() => existsSync(launcher)).toBe(true);

  await window.close();
  await expect
    .poll(() => readFileSync(box.path('agent-home/agent.log'), 'utf8'))
    .toContain('stopping: the editor has closed');
  expect(await agent.prefetched('work')).not.toEqual({});
  const folders = ['--user-data-dir', box.path('data'), '--extensions-dir', extensions];
  const removal = await box.run('.', codeServer.node, [
    codeServer.entry,
    ...folders,
    '--uninstall-extension',
    'git-dht.git-dht',
  ]);
  expect(removal.stdout).toContain('successfully uninstalled');
  // The editor marks the extension as removed when it next starts, and runs the hook by the start after that.
  const start = async () => fetch(await startCodeServer(box, codeServer, extensions, []));
  const cleanedUp = () => !existsSync(box.path('agent-home/editor.json'));
  await start();
  await expect.poll(() => existsSync(box.path('extensions/.obsolete')) || cleanedUp()).toBe(true);
  await start();
  await expect.poll(cleanedUp).toBe(true);
  expect((await agent.tryDht('.', 'agent', 'status')).status).toBe(1);
  expect(await agent.prefetched('work')).toEqual({});
  expect(existsSync(launcher)).toBe(false);
});
