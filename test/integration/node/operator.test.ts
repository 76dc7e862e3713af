import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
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
    [() => tokenCommand(box, 'revoke', '123456789abc'), 'has no repositories or tokens'],
    [() => tokenCommand(box, 'revoke', '123456789abc'), 'has no repositories or tokens'],
    [() => serve('--chunks', 's3://bucket'), '--chunks is given without --meta'],
    [
      () => box.run('.', 'git-dht-node', ['serve', '--chunks', 's3://bucket']),
      '--chunks is given without --meta',
    ],
    [() => serve('--meta', 'etcd://127.0.0.1:1'), '--meta is given without --chunks'],
    [() => serve('--s3-endpoint', 'http://127.0.0.1:1'), '--s3-endpoint is given without --chunks'],
    [() => serve('--mirror-upstreams', 'github.com/team'), 'Use URLs such as'],
    [() => serve('--tls-cert', '.gitconfig'), 'give both'],
    [() => serve('--tls-cert', '.gitconfig', '--tls-key', '.gitconfig'), 'cannot use the certificate'],
    [() => serve('--audit-log', 'absent/audit'), 'cannot open the audit log'],
  ];
  for (const [run, message] of cases)
    expect(await run()).toMatchObject({ status: 1, stderr: expect.stringContaining(message) });
  expect(existsSync(box.path('node-data'))).toBe(false);
});

test('a mistyped data folder makes no installation, and a new one is announced', async () => {
  const box = sandbox();
  const create = (folder: string) =>
    box.run('.', 'git-dht-node', ['token', 'create', '--data', folder, 'me', 'admin:*']);
  expect((await create('node-data')).stderr).toContain('makes a new, empty one');
  expect((await create('node-data')).stderr).not.toContain('new');
  expect((await tokenCommand(box, 'revoke', '123456789abc')).stderr).toContain('there is no token');
  for (const typo of ['node-dta', 'node-daat', 'Node-Data', 'node_data', 'node-dataa']) {
    expect(await create(typo)).toMatchObject({
      status: 1,
      stdout: '',
      stderr: expect.stringContaining('node-data holds an'),
    });
    expect(existsSync(box.path(typo))).toBe(false);
  }
  expect((await create('node-data2')).status).toBe(0);
  expect(await box.run('.', 'git-dht-node', ['token', 'list', '--json', '--data', 'fresh'])).toMatchObject({
    status: 0,
    stdout: '{"tokens":[]}\n',
    stderr: expect.stringContaining('makes a new, empty one'),
  });
  // The folder of a node on etcd has its key, and no stores.
  mkdirSync(box.path('member/identity'), { recursive: true });
  expect((await create('member')).stderr).toContain("give that node's --meta and --chunks");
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
