import { spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { AgentClient, socketPath } from '../../../agent/client/index.ts';
import { joinSocket } from '../../../agent/client/socket.ts';
import { DAEMON, TestAgent } from '../../support/agent.ts';
import { DIST, sandbox } from '../../support/sandbox.ts';

function setUp() {
  const box = sandbox();
  return { box, agent: new TestAgent(box) };
}

const starts = (agent) =>
  readFileSync(join(agent.home, 'agent.log'), 'utf8').match(/started with pid/g).length;

test('start, status and stop', async () => {
  const { agent } = setUp();
  expect(await agent.tryDht('.', 'agent', 'status')).toMatchObject({
    status: 1,
    stdout: 'The agent is not running.\n',
  });
  expect(await agent.dht('.', 'agent', 'start')).toMatch(/is running: pid \d+/);
  expect(JSON.parse(await agent.dht('.', 'agent', 'status', '--json'))).toMatchObject({ running: true });
  expect(statSync(dirname(socketPath(agent.home))).mode & 0o777).toBe(0o700);
  expect(await agent.dht('.', 'agent', 'stop')).toMatch(/has stopped/);
  expect(await agent.dht('.', 'agent', 'stop')).toMatch(/not running/);
});

test('concurrent starts give one agent, also over the socket of a killed one', async () => {
  const { agent } = setUp();
  for (const round of [1, 2, 3]) {
    const answers = await Promise.all(Array.from({ length: 5 }, () => agent.dht('.', 'agent', 'start')));
    expect(new Set(answers.map((answer) => /pid \d+/.exec(answer)[0])).size).toBe(1);
    expect(starts(agent)).toBe(round);
    await agent.kill();
  }
  expect(
    readdirSync(dirname(socketPath(agent.home))).filter((name) => name.startsWith('claim')),
  ).toHaveLength(1);
});

test('an agent that does not answer is waited for, not replaced', async () => {
  const { box, agent } = setUp();
  const { pid } = await agent.call('info');
  process.kill(pid, 'SIGSTOP');
  const waiting = agent.dht('.', 'agent', 'start');
  const rival = await box.run('.', process.execPath, [DAEMON]).finally(() => process.kill(pid, 'SIGCONT'));
  expect(rival.stderr).toMatch(/already running/);
  expect(await waiting).toContain(`pid ${pid},`);
});

test('a home too long for a socket gets a short private one', async () => {
  const { box, agent } = setUp();
  box.env.GIT_DHT_HOME = box.path('long'.repeat(40));
  const folder = dirname(socketPath(agent.home));
  await agent.dht('.', 'agent', 'start');
  expect(folder.length).toBeLessThan(60);
  expect(statSync(folder).mode & 0o777).toBe(0o700);
  await agent.dht('.', 'agent', 'stop');
  rmSync(folder, { recursive: true });
});

test('a socket folder that others can enter is refused', async () => {
  const { agent } = setUp();
  const folder = dirname(socketPath(agent.home));
  mkdirSync(folder, { recursive: true });
  chmodSync(folder, 0o777);
  const { stderr } = await agent.tryDht('.', 'agent', 'start');
  chmodSync(folder, 0o700);
  expect(stderr).toMatch(/mode 0700/);
});

test.each([
  ['{"version": 1, "repos', /state.json is damaged/],
  ['{"version": 1, "repositories": [null]}', /state.json is damaged/],
  ['{"version": 2}', /newer Git DHT/],
])('the state file %s is reported and left alone', async (text, complaint) => {
  const { agent } = setUp();
  mkdirSync(agent.home);
  writeFileSync(join(agent.home, 'state.json'), text);
  const { status, stderr } = await agent.tryDht('.', 'status');
  expect(status).toBe(1);
  expect(stderr).toMatch(complaint);
  expect(readFileSync(join(agent.home, 'state.json'), 'utf8')).toBe(text);
});

test('an unknown method or mode says to restart the agent, and error codes cross the socket', async () => {
  const { box, agent } = setUp();
  const advice = { code: 'UNSUPPORTED', message: expect.stringMatching(/restart the agent/) };
  await expect(agent.call('fromTheFuture')).rejects.toMatchObject(advice);
  await expect(agent.call('toString')).rejects.toMatchObject(advice);
  await expect(joinSocket({ mode: 'fromTheFuture' }, { home: agent.home })).rejects.toMatchObject(advice);
  await expect(agent.call('register', { path: 'relative' })).rejects.toMatchObject({ code: 'INVALID' });
  await expect(agent.call('register', { path: box.root })).rejects.toMatchObject({ code: 'NOT_FOUND' });
});

test('a call to an agent that has died fails with UNAVAILABLE', async () => {
  const { agent } = setUp();
  const client = await agent.client();
  await agent.kill();
  await expect(client.call('info', {})).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  expect(await AgentClient.join({ home: agent.home })).toBeUndefined();
});

test('run stays in the foreground until it is signalled', async () => {
  const { box, agent } = setUp();
  const child = spawn(process.execPath, [join(DIST, 'bin/git-dht'), 'agent', 'run'], { env: box.env });
  await once(child.stdout, 'data');
  expect((await agent.call('info')).pid).toBe(child.pid);
  child.kill();
  expect(await once(child, 'exit')).toEqual([0, null]);
});

test('the agent leaves when its home is removed', async () => {
  const { agent } = setUp();
  const client = await agent.client();
  rmSync(agent.home, { recursive: true });
  await client.closed;
  expect(existsSync(agent.home)).toBe(false);
});
