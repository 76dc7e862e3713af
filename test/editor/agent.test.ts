import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { AgentClient } from '../../agent/client/index.ts';
import { DAEMON } from '../support/agent.ts';
import { editorProject } from './harness/index.ts';

test('Pause, Prefetch Now, Resume and Show Log', async () => {
  const { agent, editor, opened, push } = await editorProject();
  const sync = await opened();
  await editor.palette('Pause');
  await sync.shows('work, Paused');
  await push();
  await editor.palette('Prefetch Now');
  await sync.shows('origin/main, 1 commit');
  expect((await agent.status('work')).paused).toBe(true);
  await push();
  await editor.palette('Resume');
  await sync.shows('origin/main, 2 commits');
  await editor.palette('Show Log');
  await expect.poll(() => editor.editorText()).toContain('work: paused');
});

test('a dead agent is shown, rejoined when it starts elsewhere, and explained when it cannot start', async () => {
  const { agent, editor, opened } = await editorProject();
  const sync = await opened();
  await agent.kill();
  await expect.poll(() => sync.text()).toContain('The agent is not running');
  await expect.poll(() => editor.statusBar()).toContain('Agent stopped');
  await agent.dht('.', 'agent', 'start');
  await sync.shows('work, Live');

  const { pid } = await agent.call('info');
  await editor.palette('Restart Agent');
  await expect.poll(() => editor.statusBar()).toContain('The Git DHT agent has restarted');
  expect((await agent.call('info')).pid).not.toBe(pid);
  expect((await agent.call('info')).stopsWithEditor).toBe(false);

  await agent.kill();
  const state = join(agent.home, 'state.json');
  writeFileSync(state, 'damaged');
  await editor.palette('Prefetch Now');
  await editor.notification(/The agent could not start: .*state.json is damaged/).waitFor();
  rmSync(state);
  await sync.button('Start Agent');
  await expect.poll(() => sync.text()).toContain('Start Prefetching');
});

test('after Stop Agent only the user starts it, and Stop Prefetching removes the prefetched refs', async () => {
  const { box, agent, editor, opened } = await editorProject();
  const sync = await opened();
  await editor.palette('Stop Agent');
  await expect.poll(() => editor.statusBar()).toContain('The Git DHT agent has stopped');
  // Opening a repository would otherwise start it.
  await editor.reset();
  editor.open(box.path('work'));
  await expect.poll(() => sync.text()).toContain('The agent is not running');
  expect((await agent.tryDht('.', 'agent', 'status')).status).toBe(1);
  await sync.button('Start Agent');
  await sync.shows('work, Live');

  await editor.palette('Stop Prefetching');
  await expect.poll(() => editor.statusBar()).toContain('work is no longer prefetched');
  expect(await agent.prefetched('work')).toEqual({});
  expect((await agent.call('info')).stopsWithEditor).toBe(true);
});

test('an older agent is joined, and replaced when the user agrees', async () => {
  const { box, agent, editor, opened } = await editorProject();
  const { version } = await agent.call('info');
  await (await agent.client()).stopAgent();
  const daemonPath = box.path('old-agent.cjs');
  writeFileSync(daemonPath, readFileSync(DAEMON, 'utf8').replaceAll(`"${version}"`, '"0.0.1"'));
  (await AgentClient.startOrJoin({ home: agent.home, daemonPath })).close();
  const sync = await opened();
  await editor.notification('is version 0.0.1').getByRole('button', { name: 'Restart Agent' }).click();
  await expect.poll(() => editor.statusBar()).toContain('The Git DHT agent has restarted');
  expect((await agent.call('info')).version).toBe(version);
  await sync.shows('work, Live');
});
