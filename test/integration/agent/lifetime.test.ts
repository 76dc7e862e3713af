import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { programPath } from '../../../platform/processes.ts';
import { editorClient } from '../../support/editor-client.ts';
import { plainProject, project } from './project.ts';

const GRACE_MS = 700;
const env = { GIT_DHT_EDITOR_GRACE_SECONDS: String(GRACE_MS / 1000) };

/** Reads the log, because a connection would count as a client. */
const stops = ({ home }) => readFileSync(join(home, 'agent.log'), 'utf8').match(/stopping: .*/g) ?? [];
const STOPPED = ['stopping: the editor has closed'];

test("the editor's agent survives a reload, and stops after its last window", async () => {
  const { box, host, agent } = await plainProject();
  await box.git('.', 'clone', '-q', host.url, 'work');
  const first = await editorClient(box, { env });
  await first.call('register', { path: box.path('work'), byEditor: true });
  const { pid, stopsWithEditor } = await first.call('info', {});
  expect(stopsWithEditor).toBe(true);
  expect(await agent.dht('.', 'agent', 'status')).toContain('stops when the editor closes');
  first.close();
  const second = await editorClient(box, { env });
  await sleep(2 * GRACE_MS);
  expect((await second.call('info', {})).pid).toBe(pid);
  second.close();
  await expect.poll(() => stops(agent)).toEqual(STOPPED);
});

test.each([
  ['agent start', 0],
  ['agent run', 3],
  ['register', 0],
  ['clone ../served/project.git second', 0],
])('after "git dht %s" it outlives the editor', async (command, status) => {
  const { box, host, agent } = await plainProject();
  await box.git('.', 'clone', '-q', host.url, 'work');
  const editor = await editorClient(box, { env });
  expect((await agent.tryDht('work', ...command.split(' '))).status).toBe(status);
  expect((await editor.call('info', {})).stopsWithEditor).toBe(false);
  editor.close();
  await sleep(2 * GRACE_MS);
  expect(stops(agent)).toEqual([]);
});

test('a repository from the command line keeps each later agent, until it is unregistered', async () => {
  const { box, agent, registered } = await plainProject();
  await registered();
  await agent.dht('.', 'agent', 'stop');
  const editor = await editorClient(box, { env });
  // The editor does not take it over.
  await editor.call('register', { path: box.path('work'), byEditor: true });
  expect((await editor.call('info', {})).stopsWithEditor).toBe(false);
  editor.close();
  await agent.dht('work', 'unregister');
  await expect.poll(() => stops(agent).slice(1)).toEqual(STOPPED);
});

test('a running remote helper keeps the agent until git has finished', async () => {
  const { box, agent, url, first } = await project();
  const editor = await editorClient(box, { env });
  const helper = spawn('git', ['remote-dht', 'origin', url], {
    cwd: box.path('source'),
    env: { ...box.env, GIT_DIR: box.path('source/.git') },
  });
  box.defer(() => helper.kill());
  let output = '';
  helper.stdout.on('data', (data) => (output += data));
  helper.stdin.write('capabilities\n');
  await expect.poll(() => output).toContain('push');
  editor.close();
  await sleep(2 * GRACE_MS);
  helper.stdin.write('list for-push\n');
  await expect.poll(() => output).toContain(`${first} refs/heads/main`);
  expect(stops(agent)).toEqual([]);
  helper.stdin.end('\n');
  await once(helper, 'exit');
  await expect.poll(() => stops(agent)).toEqual(STOPPED);
});

test("after Stop Agent the editor's helper starts none, and a command does", async () => {
  const { box, agent, url } = await project();
  await (await editorClient(box)).stopAgent();
  const marker = join(agent.home, 'stopped');
  writeFileSync(marker, '');
  await expect(editorClient(box)).rejects.toThrow('stopped in the editor');
  const listed = await box.tryGit('source', ['ls-remote', `dht::${url}`], {
    env: { GIT_DHT_FOR_EDITOR: '1' },
  });
  expect(listed).toMatchObject({ status: 0, stderr: expect.stringContaining('using plain HTTP') });
  expect((await agent.tryDht('.', 'agent', 'status')).status).toBe(1);
  await agent.dht('.', 'agent', 'start');
  expect(existsSync(marker)).toBe(false);
});

test("it runs the editor's git with none on PATH, and follows a change of that", async () => {
  const { box, host, agent, script } = await plainProject();
  await box.git('.', 'clone', '-q', host.url, 'work');
  const path = box.path('work');
  const noGit = { PATH: box.path('nowhere') };
  const without = await editorClient(box, { env: noGit });
  await expect(without.call('locate', { path })).rejects.toMatchObject({ reason: 'git-not-found' });

  const git = script('my-git', `echo "$*" >>"${box.path('calls')}"\nexec "${programPath('git')}" "$@"`);
  const editor = await editorClient(box, { git, env: noGit });
  const id = await host.push();
  await editor.call('register', { path, byEditor: true });
  await agent.reaches('work', id);
  expect(readFileSync(box.path('calls'), 'utf8')).toMatch(/ ls-remote [^]* fetch /);
});

test('explain says of a plain remote only what was measured', async () => {
  const { host, agent, call, registered } = await plainProject();
  await registered();
  await host.push({ a: '1' });
  await call('prefetch');
  expect((await call('explain')).exchange).toMatchObject({
    negotiatedByGit: true,
    objects: 3,
    url: host.url,
  });
  const text = await agent.dht('work', 'explain');
  expect(text).toMatch(/^Prefetch from .*Objects +3.*were not measured/s);
  expect(text).not.toMatch(/Round trips|Filter/);
});
