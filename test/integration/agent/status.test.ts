import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import type { AgentClient } from '../../../agent/client/agent-client.ts';
import { checkUrl } from '../../../agent/commands/doctor.ts';
import { DhtError } from '../../../shared/errors.ts';
import { DIST } from '../../support/sandbox.ts';
import { project } from './project.ts';

test('it goes offline with the node, and catches up when the node is back', async () => {
  const { node, agent, push, registered } = await project();
  await registered();
  await node.stop('SIGKILL');
  await expect
    .poll(() => agent.remote('work'))
    .toMatchObject({ state: 'offline', outcome: 'failed', lastSuccess: expect.any(Number) });
  expect(await agent.tryDht('work', 'prefetch')).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/cannot reach/),
  });
  await node.start();
  await agent.reaches('work', await push());
  await expect
    .poll(() => agent.remote('work'))
    .toMatchObject({ state: 'live', outcome: 'succeeded', lastFailure: { code: 'UNAVAILABLE' } });
});

test('a repository that the cluster lacks is missing until its first push', async () => {
  const { box, node, agent, first } = await project();
  await box.git('source', 'remote', 'set-url', 'origin', node.repo('team/later'));
  expect(await agent.dht('source', 'register')).toMatch(/missing .*\n.*never prefetched/);
  expect((await agent.remote('source')).plain).toBeUndefined();
  await box.git('source', 'push', '-q', 'origin', 'main');
  await agent.reaches('source', first);
});

test('a moved repository is reported, the others carry on, and it can be unregistered', async () => {
  const { box, agent, push, registered } = await project();
  await registered('gone');
  await registered();
  renameSync(box.path('gone'), box.path('moved'));
  await agent.reaches('work', await push());
  expect(await agent.dht('.', 'status')).toMatch(/gone: missing \(it was deleted or moved/);
  await agent.dht('.', 'unregister', 'gone');
  const { repositories } = JSON.parse(await agent.dht('.', 'status', '--json'));
  expect(repositories.map(({ path }) => path)).toEqual([box.path('work')]);
});

test('a repository whose configuration is broken hides no other from health and packs', async () => {
  const { box, agent, url, registered } = await project();
  await registered('broken');
  await registered();
  appendFileSync(box.path('broken/.git/config'), '[unclosed\n');
  for (const command of ['health', 'packs'])
    expect(JSON.parse(await agent.dht('.', command, '--json')).repositories).toMatchObject([{ url }]);
});

test('linked worktrees are one repository', async () => {
  const { box, agent, registered } = await project();
  await registered();
  await box.git('work', 'worktree', 'add', '-q', '../linked');
  await agent.dht('linked/folder', 'register');
  expect((await agent.call('status')).repositories).toHaveLength(1);
  await agent.dht('linked', 'unregister');
  expect((await agent.tryDht('work', 'prefetch')).stderr).toMatch(/not registered/);
});

test('registrations, pauses and branch patterns outlive the agent', async () => {
  const { box, agent, first, push, registered } = await project();
  await registered();
  const path = box.path('work');
  await agent.call('setBranches', { path, branches: ['main', 'release/*', '!*-old'] });
  await agent.call('pause', { path });
  await agent.dht('.', 'agent', 'stop');
  const id = await push('main', 'topic', 'release/2', 'release/1-old');
  expect(await agent.remote('work')).toMatchObject({
    state: 'paused',
    pausedBy: 'user',
    outcome: 'succeeded',
  });
  await agent.reaches('work', first);

  await agent.call('resume', { path });
  await agent.reaches('work', id);
  await agent.dht('work', 'prefetch');
  expect(Object.keys(await agent.prefetched('work'))).toEqual([
    'refs/prefetch/remotes/origin/main',
    'refs/prefetch/remotes/origin/release/2',
  ]);
});

test('status --watch shows each prefetch, with names as text', async () => {
  const { box, push, registered } = await project();
  await registered();
  const child = spawn(process.execPath, [join(DIST, 'bin/git-dht'), 'status', '--watch'], { env: box.env });
  let output = '';
  child.stdout.on('data', (data) => (output += data));
  await expect.poll(() => output).toMatch(/work: live/);
  const id = await push('a\u202eb');
  await expect.poll(() => output).toContain(`a\\u202eb  new at ${id.slice(0, 8)}`);
  child.kill('SIGINT');
  expect(await once(child, 'exit')).toEqual([0, null]);
});

test('doctor --json gives the reason of a failure', async () => {
  const { node, agent } = await project();
  const { stdout } = await agent.tryDht('.', 'doctor', '--json', node.repo('team/absent'));
  expect(JSON.parse(stdout).findings.at(-1)).toMatchObject({
    check: 'connection',
    state: 'problem',
    reason: 'repository-not-found',
  });
});

test.each([
  ['in its data', { reason: 'access-denied', data: { advice: 'do this' } }, 'no; never', 'do this'],
  ['from an agent of the first release', {}, 'no; never', 'do this'],
  ['that gives none', { reason: 'access-denied' }, 'no; never; do this', 'ask for a token that may read it'],
])('doctor finds the advice for a failure %s', async (_, fields, message, fix) => {
  const error = DhtError.received({ code: 'FORBIDDEN', message: 'no; never; do this', ...fields });
  const client = { call: () => Promise.reject(error) } as unknown as AgentClient;
  const findings = await checkUrl('http://127.0.0.1/a.git', { client, signal: new AbortController().signal });
  expect(findings).toEqual([{ check: 'credentials', state: 'problem', message, fix, ...fields }]);
});
