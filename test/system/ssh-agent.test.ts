import { renameSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { plainProject } from '../integration/agent/project.ts';
import { editorClient } from '../support/editor-client.ts';
import { lockKey, startSshAgent } from '../support/ssh-agent.ts';
import { startSshd } from '../support/sshd.ts';
import { HOSTED } from '../support/upstream.ts';

test('the running agent follows the ssh-agents of later logins', async () => {
  const { box, host, agent, call, registered } = await plainProject();
  const sshd = await startSshd(box);
  await registered(sshd.url(HOSTED), '-c', `core.sshCommand=${sshd.command}`, '-c', 'dht.trustLogin=true');
  const key = await lockKey(box);
  const failure = async () => (await call('prefetch')).failures[0]?.reason;
  async function refusedPush() {
    const id = await host.push();
    expect(await failure()).toBe('ssh-authentication-failed');
    return id;
  }

  let id = await refusedPush();
  const shell = await startSshAgent(box, 'shell.sock', key);
  await box.tryGit('.', ['dht', 'status'], { env: shell.env });
  await agent.reaches('work', id);

  // An ssh-agent without the key does not displace one that has it.
  const empty = await startSshAgent(box, 'empty.sock');
  await box.tryGit('.', ['dht', 'status'], { env: empty.env });
  expect(await failure()).toBeUndefined();

  // A remote editor has a link, which it points at the socket of each new connection.
  await shell.stop();
  id = await refusedPush();
  const first = await startSshAgent(box, 'first.sock', key);
  symlinkSync('first.sock', box.path('editor.sock'));
  await editorClient(box, { env: { SSH_AUTH_SOCK: box.path('editor.sock') } });
  await agent.reaches('work', id);

  await first.stop();
  id = await refusedPush();
  await startSshAgent(box, 'second.sock', key);
  symlinkSync('second.sock', box.path('link'));
  renameSync(box.path('link'), box.path('editor.sock'));
  await agent.reaches('work', id);
});
