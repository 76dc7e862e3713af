import { spawn } from 'node:child_process';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { expect, test } from 'vitest';
import { quietSsh } from '../../agent/credentials/unattended.ts';
import { GitConfig } from '../../agent/git/config.ts';
import { plainProject } from '../integration/agent/project.ts';
import { startSshd } from '../support/sshd.ts';
import { HOSTED } from '../support/upstream.ts';

test('SSH works with a key file, and asks for no host key, passphrase or confirmation', async () => {
  const { box, host, agent, call, script, registered } = await plainProject();
  const sshd = await startSshd(box);
  const asking = {
    SSH_ASKPASS: script('askpass', `touch "${box.path('asked')}"`),
    SSH_ASKPASS_REQUIRE: 'force',
    DISPLAY: ':0',
  };
  Object.assign(box.env, asking, { SSH_AUTH_SOCK: box.path('ssh/agent') });
  const keys = spawn('ssh-agent', ['-D', '-a', box.path('ssh/agent')], { env: box.env, stdio: 'ignore' });
  box.defer(() => keys.kill());
  await registered(sshd.url(HOSTED), '-c', `core.sshCommand=${sshd.command} -o BatchMode=no`);
  const failure = async () => (await call('prefetch')).failures[0]?.message;
  const id = await host.push();
  expect(await failure()).toBeUndefined();
  await agent.reaches('work', id);

  const known = readFileSync(box.path('ssh/known_hosts'));
  rmSync(box.path('ssh/known_hosts'));
  expect(await failure()).toMatch(/host key .* is unknown/);
  writeFileSync(box.path('ssh/known_hosts'), known);

  // The key now has a passphrase, and the ssh-agent wants each use confirmed.
  await expect.poll(async () => (await box.run('ssh', 'ssh-add', ['-c', 'user'])).status).toBe(0);
  await box.run('ssh', 'ssh-keygen', ['-p', '-a', '1', '-P', '', '-N', 'phrase', '-f', 'user']);
  expect(await failure()).toMatch(/ssh-agent is not used.*dht.trustLogin/);
  expect(await agent.remote('work')).toMatchObject({
    state: 'paused',
    pausedBy: 'credentials',
    untrusted: true,
  });
  for (const [command, cause] of [
    [box.path('askpass'), /is not ssh itself/],
    [`${sshd.command} -o ProxyCommand=${box.path('askpass')}`, /has a proxycommand/],
  ]) {
    await box.git('work', 'config', 'core.sshCommand', command);
    expect(await failure()).toMatch(cause);
  }
  expect(existsSync(box.path('asked'))).toBe(false);

  await box.git('work', 'config', 'core.sshCommand', sshd.command);
  await box.git('work', 'config', 'dht.trustLogin', 'true');
  expect(await failure()).toBeUndefined();
  // So the askpass program would have been seen.
  expect(existsSync(box.path('asked'))).toBe(true);
});

test('even a trusted ssh is offered no security key', async () => {
  const { signal } = new AbortController();
  const config = new GitConfig([
    [
      'core.sshcommand',
      'ssh -F /dev/null -o PubkeyAcceptedAlgorithms=sk-ssh-ed25519@openssh.com,rsa-sha2-512',
    ],
    ['dht.trustlogin', 'true'],
  ]);
  expect(await quietSsh('127.0.0.1:a', config, ['-C', tmpdir()], signal)).toMatch(
    /'pubkeyaccepted\w+=rsa-sha2-512' +-F/,
  );
});
