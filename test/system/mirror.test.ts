import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { createToken } from '../../server/service/access/tokens.ts';
import { lfsClient, lfsObject } from '../integration/lfs/fixtures.ts';
import { fetchWithoutPack } from '../integration/mirror/fixtures.ts';
import { published } from '../integration/node/fixtures.ts';
import { TestAgent } from '../support/agent.ts';
import { startNodeProcess } from '../support/node-process.ts';
import { sandbox } from '../support/sandbox.ts';
import { startSshd } from '../support/sshd.ts';
import { HOSTED, plainHost } from '../support/upstream.ts';
import { wireClient } from '../support/wire-client.ts';

test("over SSH a mirror uses the node's key, and by default no other protocol but HTTPS", async () => {
  const box = sandbox();
  const [host, sshd] = [await plainHost(box), await startSshd(box)];
  box.env.GIT_SSH_COMMAND = sshd.command;
  const client = await wireClient(box, (await startNodeProcess(box)).repo());
  const mirror = (upstream: string) => client.ask({ mirror: { upstream } });
  for (const upstream of [host.url, box.path(HOSTED)])
    await expect(mirror(upstream)).rejects.toThrow('--mirror-protocols are "https,ssh"');
  await expect(mirror(sshd.url('none'))).rejects.toThrow('does not appear to be a git repository');

  const odd = "served/it's $(touch x) !.git";
  const id = await host.push();
  renameSync(box.path(HOSTED), box.path(odd));
  await mirror(sshd.url(odd));
  expect((await client.refs())['refs/heads/main']).toBe(id);
  writeFileSync(box.path('ssh/known_hosts'), '');
  await expect(mirror(sshd.url(odd))).rejects.toThrow('Host key verification failed');
});

test('a clone of a mirror has its origin at the SSH host', async () => {
  const box = sandbox();
  const [host, sshd, agent] = [await plainHost(box), await startSshd(box), new TestAgent(box)];
  box.env.GIT_SSH_COMMAND = sshd.command;
  const [url, upstream] = [(await startNodeProcess(box)).repo(), sshd.url(HOSTED)];
  const sync = () => agent.call('mirrorRepository', { url, upstream, intervalSeconds: 86_400 });
  await sync();
  expect((await agent.tryDht('.', 'clone', url, 'work')).stderr).toContain(`origin is ${upstream}`);
  expect(await box.git('work', 'remote', 'get-url', 'origin')).toBe(upstream);
  const id = await host.push({ a: '1' });
  await sync();
  await agent.reaches('work', id);
  const connections = sshd.connections();
  await fetchWithoutPack(box);
  expect(sshd.connections()).toBe(connections + 1);
  expect(await box.git('work', 'rev-parse', 'origin/main')).toBe(id);
});

test('a clone for which git asked on the terminal also has its origin at the upstream', async () => {
  const box = sandbox();
  const [host, agent] = [await plainHost(box), new TestAgent(box)];
  const node = await startNodeProcess(box, '--mirror-protocols', 'http');
  await agent.call('mirrorRepository', { url: node.repo(), upstream: host.url });
  await (await agent.client()).stopAgent();
  const create = ['token', 'create', '--data', node.data, 'Developer', 'read:*'];
  const token = (await box.run('.', 'git-dht-node', create)).stdout.trim();
  await expect.poll(async () => (await box.tryGit('.', ['ls-remote', node.repo()])).status).toBe(128);
  await box.git('.', 'config', '--global', 'credential.helper', 'store');
  writeFileSync(box.path('askpass'), `#!/bin/sh\necho ${token}\n`, { mode: 0o700 });
  const env = { GIT_ASKPASS: box.path('askpass'), URL: node.repo() };
  const { stdout } = await box.run('.', 'script', ['-qec', 'git dht clone "$URL" work', '/dev/null'], {
    env,
  });
  expect(stdout).toContain(`origin is ${host.url}`);
  await expect
    .poll(() => agent.remote('work'))
    .toMatchObject({ url: host.url, via: node.repo(), state: 'live' });
});

test("over SSH a mirror gets its LFS objects from the server that the host's git-lfs-authenticate names", async () => {
  const { node: lfsServer } = await published();
  const token = await createToken(lfsServer.folder.meta, { name: 'host', grants: ['write:*'], expires: 0 });
  const object = lfsObject('a', 1000);
  await lfsClient(lfsServer.repo, token).upload(object);

  const box = sandbox();
  const [, sshd] = [
    await plainHost(box),
    await startSshd(box, `SetEnv PATH=${box.path('bin')}:/usr/bin:/bin`),
  ];
  box.env.GIT_SSH_COMMAND = sshd.command;
  const url = (await startNodeProcess(box)).repo();
  await (await wireClient(box, url)).ask({ mirror: { upstream: sshd.url(HOSTED) } });
  expect((await lfsClient(url).batch('download', object)).error.message).toMatch(
    /names no LFS server: .*not found/,
  );

  const action = { href: `${lfsServer.repo}/info/lfs`, header: { Authorization: `Bearer ${token}` } };
  mkdirSync(box.path('bin'));
  const script = `#!/bin/sh\n[ "$*" = '${box.path(HOSTED)} download' ] && echo '${JSON.stringify(action)}'\n`;
  writeFileSync(box.path('bin/git-lfs-authenticate'), script, { mode: 0o755 });
  expect(await lfsClient(url).download(object)).toBe(true);
});
