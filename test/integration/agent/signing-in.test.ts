// How the agent and the commands get into a remote that wants credentials, or that limits their rate.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { TestAgent } from '../../support/agent.ts';
import { NodeProcess } from '../../support/node-process.ts';
import { sandbox } from '../../support/sandbox.ts';
import { plainProject } from './project.ts';

/** A node that wants `token`, and a clone `work` whose remote has no credentials. */
async function guarded() {
  const box = sandbox();
  const [node, agent] = [new NodeProcess(box), new TestAgent(box)];
  const token = (
    await box.run('.', 'git-dht-node', ['token', 'create', '--data', node.data, 'me', 'admin:*'])
  ).stdout.trim();
  await node.start();
  await box.git('.', 'init', '-q', 'work');
  await box.commit('work', {});
  await box.git('work', 'push', '-q', node.repo().replace('//', `//me:${token}@`), 'main');
  await box.git('work', 'remote', 'add', 'origin', node.repo());
  return { box, node, agent, token };
}

test.each(['.netrc', 'the user name of the URL', 'a helper, after a wrong .netrc'])(
  'the agent subscribes with a token in %s',
  async (place) => {
    const { box, node, agent, token } = await guarded();
    if (place.includes('.netrc'))
      writeFileSync(
        box.path('.netrc'),
        `machine 127.0.0.1 login me password ${place === '.netrc' ? token : 'old'}\n`,
      );
    if (place.includes('URL'))
      await box.git('work', 'remote', 'set-url', 'origin', node.repo().replace('//', `//${token}@`));
    writeFileSync(box.path('.git-credentials'), node.url.replace('//', `//me:${token}@`));
    if (place.includes('helper')) await box.git('work', 'config', 'credential.helper', 'store');
    await agent.dht('work', 'register');
    const { state, plain } = await agent.remote('work');
    expect([state, plain]).toEqual(['live', undefined]);
  },
);

test('for a cluster too, a helper that may prompt runs in the background only once it is trusted', async () => {
  const { box, agent, token } = await guarded();
  await box.git(
    'work',
    'config',
    'credential.helper',
    `!f() { touch '${box.path('ran')}'; echo username=me; echo password=${token}; }; f`,
  );
  await agent.dht('work', 'register');
  await expect
    .poll(() => agent.remote('work'))
    .toMatchObject({ state: 'paused', untrusted: true, reason: 'untrusted-login' });
  await agent.tryDht('work', 'health');
  expect(existsSync(box.path('ran'))).toBe(false);
  await box.git('work', 'config', 'dht.trustLogin', 'true');
  await expect
    .poll(async () => JSON.stringify(await agent.remote('work')))
    .toMatch(/^(?!.*"plain":true).*"state":"live"/);
});

test("administration signs in as git would, with the command's own environment, and starts no agent", async () => {
  const { box, node, agent, token } = await guarded();
  const list = (env = {}, ...settings: string[]) =>
    box.tryGit('work', [...settings, 'dht', 'repo', 'list', node.url], { env });
  expect((await list()).stderr).toContain('give a valid token');
  expect((await list({}, '-c', `http.extraHeader=Authorization: Bearer ${token}`)).stdout).toContain(
    node.repo(),
  );

  writeFileSync(box.path('askpass'), '#!/bin/sh\necho "$SECRET"\n', { mode: 0o755 });
  await box.git('work', 'config', 'credential.helper', 'store');
  expect((await list({ GIT_ASKPASS: box.path('askpass'), SECRET: 'wrong' })).status).toBe(1);
  expect((await list({ GIT_ASKPASS: box.path('askpass'), SECRET: token })).stdout).toContain(node.repo());
  expect(readFileSync(box.path('.git-credentials'), 'utf8')).toMatch(
    new RegExp(`^http://${token}:${token}@[^\n]*\n$`),
  );
  expect(await agent.dht('work', 'repo', 'protect', 'origin', 'main')).toBe('refs/heads/main');
  expect((await agent.tryDht('.', 'agent', 'status')).status).toBe(1);
});

test.each([403, 429])(
  'after a %i with Retry-After, the host is left alone that long, and then polled again',
  async (status) => {
    const { box, host, agent, call, registered } = await plainProject();
    await registered();
    const asked: number[] = [];
    host.intercept = (_, response) =>
      asked.push(Date.now()) === 1 &&
      response.writeHead(status, { 'retry-after': '7', 'content-type': 'text/plain' }).end('Slow down\n');
    expect((await call('prefetch')).failures).toMatchObject([
      { reason: 'rate-limited', message: expect.stringContaining('(Slow down)') },
    ]);
    expect(await agent.remote('work')).toMatchObject({ state: 'offline' });
    const id = await host.push({ a: '1' });
    // None of these asks the host.
    await call('attend', { returned: true });
    await call('health');
    await box.git('work', 'config', 'credential.helper', 'store');
    await agent.reaches('work', id);
    expect(asked[1] - asked[0]).toBeGreaterThanOrEqual(7000);
  },
);

test('a 403 without a reason is tried again, and a 401 is not', async () => {
  const { host, call, registered } = await plainProject();
  await registered();
  for (const [status, polled] of [
    [403, true],
    [401, false],
  ]) {
    host.status = status;
    await call('prefetch');
    expect([status, 'intervalMs' in (await call('health')).repositories[0].plain]).toEqual([status, polled]);
  }
});
