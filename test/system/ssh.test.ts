// Stock git and the agent against a node, through OpenSSH.
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { listKeys, revokeKey } from '../../server/service/access/ssh-keys.ts';
import { runDifferential } from '../integration/differential/run.ts';
import { expectMirror, lines } from '../integration/node/fixtures.ts';
import { TestAgent } from '../support/agent.ts';
import { NodeProcess } from '../support/node-process.ts';
import { noise } from '../support/noise.ts';
import { sandbox } from '../support/sandbox.ts';
import { nodeWithSsh, sshClient } from '../support/ssh-client.ts';

async function hosted() {
  const box = sandbox();
  const node = await nodeWithSsh(box);
  await node.addKey(['admin:team/*']);
  await box.git('.', 'init', '-q', 'a');
  await box.git('a', 'remote', 'add', 'origin', node.sshRepo);
  async function push(files: Parameters<typeof box.commit>[1]) {
    const id = await box.commit('a', files);
    await box.git('a', 'push', '-q', 'origin', 'main');
    return id;
  }
  await push({ 'dir/file': lines(200) });
  return { box, node, push };
}

test('random operations come out the same on a node and on sshd with git', async () => {
  const plan = { seed: '1', operations: 24, length: 12, transport: 'ssh' } as const;
  const { differences, counts } = await runDifferential(sandbox(), plan);
  expect(differences.join('\n\n')).toBe('');
  expect(Object.keys(counts)).toEqual(
    expect.arrayContaining(['push', 'in sha256', 'in protocol 0', 'in protocol 2']),
  );
}, 300_000);

test('git pushes and clones more than a window, with new keys on the way, and gets archives and refusals', async () => {
  const { box, node, push } = await hosted();
  await box.git(
    '.',
    'config',
    '--global',
    'core.sshCommand',
    `${(await sshClient(box)).command} -o RekeyLimit=1M`,
  );
  await push({ large: noise('large', 6_000_000) });
  await expectMirror(box, node.sshRepo, 'a');
  const archive = (...flags: string[]) =>
    box.gitBytes('a', ['archive', ...flags, '--prefix=p/', 'main', 'dir']);
  expect(await archive('--remote=origin')).toEqual(await archive());
  await box.git('.', 'init', '-q', '--object-format=sha256', 'long');
  const long = await box.commit('long', { file: 'x' });
  await box.git('long', 'push', '-q', node.sshRepo.replace('project', 'long'), 'main');
  expect(await box.git('long', 'ls-remote', node.sshRepo.replace('project', 'long'))).toContain(long);
  const refusal = async (...args: string[]) => (await box.tryGit('a', args)).stderr;
  expect(await refusal('ls-remote', node.sshRepo.replace('project', 'absent'))).toMatch(
    /^fatal: remote error: there is no repository/,
  );
  expect(await refusal('push', node.sshRepo.replace('team', 'other'), 'main')).toMatch(
    /^fatal: remote error: the SSH key \w+ has no write access/,
  );
  expect(node.logged).toEqual([]);
});

test('a clone with an SSH remote is live, until its key is revoked and again once that is back', async () => {
  const { box, node, push } = await hosted();
  const agent = new TestAgent(box);
  writeFileSync(box.path('ssh/config'), `\nHost work\nHostName 127.0.0.1\nPort ${node.sshPort}\n`, {
    flag: 'a',
  });
  await box.git('.', 'clone', '-q', 'git@work:team/project.git', 'b');
  await agent.dht('b', 'register');
  const isLive = async () => {
    const { state, plain } = await agent.remote('b');
    return state === 'live' && !plain;
  };
  await expect.poll(isLive).toBe(true);
  node.audited.length = 0;
  await agent.reaches('b', await push({ 'dir/file': lines(200, 7) }));
  const operations = node.audited.map(({ operation }) => operation);
  expect([operations.includes('fetch'), operations.includes('advertiseFetch')]).toEqual([true, false]);
  expect(await agent.dht('b', 'history', 'main')).toContain('Holder');

  // The commands for administration take an SSH URL too, and each is checked against the key's grants.
  expect(await agent.dht('.', 'repo', 'list', 'git@work:')).toContain('team/project');
  expect((await agent.tryDht('.', 'repo', 'create', 'git@work:other/x.git')).stderr).toContain(
    'no write access to other/x',
  );

  await revokeKey(node.folder.meta, (await listKeys(node.folder.meta))[0].id);
  await expect
    .poll(() => agent.remote('b'))
    .toMatchObject({
      pausedBy: 'credentials',
      message: expect.stringContaining('SSH authentication failed'),
    });
  await node.addKey(['write:team/*']);
  await agent.dht('b', 'prefetch');
  await expect.poll(isLive).toBe(true);
  await agent.reaches('b', await push({ other: 'new' }));
});

test('an operator adds keys and publishes the host key, which an encrypted copy keeps', async () => {
  const box = sandbox();
  const { command, trust } = await sshClient(box);
  const cli = (...args: string[]) => box.run('.', 'git-dht-node', args);
  await box.run('ssh', 'ssh-keygen', ['-q', '-t', 'rsa', '-b', '2048', '-N', '', '-f', 'rsa']);
  const fingerprint = (await box.run('ssh', 'ssh-keygen', ['-lf', 'rsa.pub'])).stdout.split(' ')[1];
  expect(
    (await cli('key', 'add', '--data', 'first', '--expires', '1d', 'Ada', 'ssh/rsa.pub', 'read:*')).stdout,
  ).toContain(fingerprint);
  expect((await cli('key', 'add', '--data', 'first', 'Eve', 'ssh/rsa.pub', 'admin:*')).stderr).toMatch(
    /already the key \w+, of Ada/,
  );
  expect(JSON.parse((await cli('key', 'list', '--data', 'first', '--json')).stdout).keys).toMatchObject([
    { name: 'Ada', grants: ['read:*'], fingerprint, expires: expect.any(String) },
  ]);
  const hostKey = (await cli('key', 'host', '--data', 'first', '--replace', 'ssh/user')).stdout;
  expect(readFileSync(box.path('ssh/user.pub'), 'utf8')).toContain(hostKey.trim());

  writeFileSync(box.path('keys'), '1a'.repeat(32));
  expect(await cli('copy', '--data', 'first', '--to-data', 'node-data', '--to-keys', 'keys')).toMatchObject({
    status: 0,
  });
  expect((await box.run('.', 'grep', ['-rl', 'PRIVATE KEY', 'first', 'node-data'])).stdout).toMatch(
    /^first\/\S+\n$/,
  );
  const node = await new NodeProcess(box, undefined, [
    '--ssh-listen',
    '127.0.0.1:0',
    '--keys',
    box.path('keys'),
  ]).start();
  const { port } = new URL(node.sshUrl);
  trust(port, hostKey);
  const signIn = async (...flags: string[]) =>
    (
      await box.run('.', 'ssh', [
        ...command.split(' ').slice(1),
        '-T',
        '-oBatchMode=yes',
        '-i',
        'ssh/rsa',
        ...flags,
        '-p',
        port,
        '127.0.0.1',
      ])
    ).stderr;
  expect(await signIn()).toContain('You have signed in as Ada.');
  expect(await signIn('-oPubkeyAcceptedAlgorithms=ssh-rsa')).toContain('Permission denied (publickey)');
  expect((await cli('key', 'revoke', '--data', 'node-data', '--keys', 'keys', fingerprint)).stdout).toContain(
    'of Ada',
  );
  await expect.poll(signIn).toContain('Permission denied (publickey)');
});
