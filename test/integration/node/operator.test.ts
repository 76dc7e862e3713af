import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { TestAgent } from '../../support/agent.ts';
import { issueCertificate } from '../../support/certificate.ts';
import { NodeProcess, startNodeProcess } from '../../support/node-process.ts';
import { noise } from '../../support/noise.ts';
import { gitPack } from '../../support/packs.ts';
import { sandbox, type Sandbox } from '../../support/sandbox.ts';
import { raw, wireClient } from '../../support/wire-client.ts';

const tokenCommand = (box: Sandbox, ...args: string[]) =>
  box.run('.', 'git-dht-node', ['token', ...args, '--data', 'node-data']);

test('git and the agent share a stored token over TLS, until it is revoked and again once it is replaced', async () => {
  const box = sandbox();
  const { cert, key } = await issueCertificate(box);
  const flags = ['--tls-cert', cert, '--tls-key', key, '--audit-log', box.path('audit')];
  const node = await startNodeProcess(box, ...flags);
  await box.git('.', 'config', '--global', 'http.sslCAInfo', cert);
  await box.git('.', 'config', '--global', 'credential.helper', 'store');
  const signIn = async () => {
    const token = (
      await tokenCommand(box, 'create', 'Developer', 'write:team/*', '--expires', '1d')
    ).stdout.trim();
    writeFileSync(box.path('.git-credentials'), `${node.url.replace('//', `//me:${token}@`)}\n`);
    return token;
  };
  const token = await signIn();
  await box.git('.', 'init', '-q', 'source');
  const push = async () => {
    const id = await box.commit('source', {});
    await box.git('source', 'push', '-q', node.repo(), 'main');
    return id;
  };
  await expect
    .poll(async () => (await box.tryGit('.', ['-c', 'credential.helper=', 'ls-remote', node.repo()])).stderr)
    .toContain('could not read Username');
  await push();
  const agent = new TestAgent(box);
  await agent.dht('.', 'clone', node.repo(), 'work');
  await agent.reaches('work', await push());
  expect(await agent.dht('work', 'history')).toContain('Developer');

  const { tokens } = JSON.parse((await tokenCommand(box, 'list', '--json')).stdout);
  expect(tokens).toMatchObject([
    { name: 'Developer', grants: ['write:team/*'], expires: expect.any(String) },
  ]);
  await tokenCommand(box, 'revoke', tokens[0].id);
  await expect.poll(() => agent.remote('work')).toMatchObject({ state: 'paused', pausedBy: 'credentials' });
  await signIn();
  const latest = await push();
  await agent.dht('work', 'prefetch');
  await agent.reaches('work', latest);

  const logs = [
    node.log,
    ...['audit', 'agent-home/agent.log', 'agent-home/state.json'].map((file) =>
      readFileSync(box.path(file), 'utf8'),
    ),
  ];
  expect(logs[1]).toContain('"operation":"receivePack"');
  expect(logs.join()).not.toContain(token.slice(-64));
});

test('bad arguments are refused with their cause', async () => {
  const box = sandbox();
  const serve = (...flags: string[]) =>
    box.run('.', 'git-dht-node', ['serve', '--data', 'node-data', '--listen', '127.0.0.1:0', ...flags]);
  const cases = [
    [() => tokenCommand(box, 'create', 'ci', 'owner:*'), 'is not a grant'],
    [() => tokenCommand(box, 'create', 'ci', 'read:team/'), 'is not a grant'],
    [() => tokenCommand(box, 'create', 'read:a', 'read:b'), 'start with a name'],
    [() => tokenCommand(box, 'create', 'ci', 'read:*', '--expires', 'soon'), 'such as 90d'],
    [() => tokenCommand(box, 'revoke', '123456789abc'), 'there is no token'],
    [() => serve('--tls-cert', '.gitconfig'), 'give both'],
    [() => serve('--tls-cert', '.gitconfig', '--tls-key', '.gitconfig'), 'cannot use the certificate'],
    [() => serve('--audit-log', 'absent/audit'), 'cannot open the audit log'],
  ];
  for (const [run, message] of cases)
    expect(await run()).toMatchObject({ status: 1, stderr: expect.stringContaining(message) });
  expect((await tokenCommand(box, 'list')).stdout).toBe('There are no tokens.\n');
});

test('SIGTERM lets a push finish, turns new work away, and does not wait for subscribers', async () => {
  const box = sandbox();
  const node = await new NodeProcess(box).start();
  await box.git('.', 'init', '-q', 'a');
  const first = await box.commit('a', {});
  await box.git('a', 'push', '-q', node.repo(), 'main');
  const id = await box.commit('a', { big: noise('big', 1_000_000) });
  const pack = await gitPack(box, 'a', 'main');
  const client = await wireClient(box, node.repo());
  client.calls.open({ subscribe: {} });
  const call = client.calls.open({
    push: { updates: [{ name: Buffer.from('refs/heads/main'), oldId: raw(first), newId: raw(id) }] },
  });
  await call.write(pack.subarray(0, 500_000));
  await client.refs();

  const stopped = node.stop('SIGTERM');
  await expect.poll(async () => (await fetch(`${node.url}/-/ready`)).status).toBe(503);
  await expect(client.refs()).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  await call.write(pack.subarray(500_000));
  call.end();
  const replies = [];
  for await (const { reply } of call) replies.push(reply);
  expect(replies).toMatchObject([{ push: { results: [{ refusal: '' }] } }]);
  await stopped;
  await node.start();
  expect(await box.git('.', 'ls-remote', node.repo(), 'main')).toContain(id);
});
