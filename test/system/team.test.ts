// What a team sets up on its first day, with the built commands and with nothing but an SSH key.
import { verify } from '@octokit/webhooks-methods';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { withPassword } from '../integration/oidc/fixtures.ts';
import { NodeProcess } from '../support/node-process.ts';
import { AUDIENCE, oidcProvider } from '../support/oidc-provider.ts';
import { sandbox } from '../support/sandbox.ts';
import { sshClient } from '../support/ssh-client.ts';

test('a push over SSH passes a check and starts CI, whose job alone may write the release tags', async () => {
  const box = sandbox();
  const provider = await oidcProvider(box);
  const operator = async (...args: string[]) => {
    const { status, stdout, stderr } = await box.run('.', 'git-dht-node', [...args, '--data', 'node-data']);
    expect(status, stderr).toBe(0);
    return stdout;
  };
  const { command, trust } = await sshClient(box);
  await operator('key', 'add', 'Holder', 'ssh/user.pub', 'admin:team/*');
  await operator(
    'oidc',
    'add',
    'builds',
    'write:team/*',
    '--issuer',
    provider.issuer,
    '--audience',
    AUDIENCE,
    '--claim',
    'sub=job',
  );
  const flags = [
    '--ssh-listen',
    '127.0.0.1:0',
    '--ssh-url',
    'ssh://git@git.example.com',
    '--hook-hosts',
    '127.0.0.1',
  ];
  const node = await new NodeProcess(box, undefined, flags).start();
  trust(new URL(node.sshUrl).port, await operator('key', 'host'));
  // A command in the foreground follows this variable, which the agent would not.
  box.env.GIT_SSH_COMMAND = command;
  const url = `${node.sshUrl}/team/project.git`;

  const events: { body: string; signature: string }[] = [];
  const endpoint = createServer(async (request, response) => {
    const body = await text(request);
    if (request.url === '/hook') {
      events.push({ body, signature: request.headers['x-hub-signature-256'] });
      return response.end();
    }
    const { repository, updates, token, pusher, options } = JSON.parse(body);
    const headers = { authorization: `Bearer ${token}` };
    const status = await (
      await fetch(`${repository.url}/api/v1/raw?rev=${updates[0].newId}&path=status`, { headers })
    ).text();
    response.end(
      JSON.stringify({ accept: status === 'ready', message: `${pusher.name} says ${status} (${options})` }),
    );
  });
  await once(endpoint.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => endpoint.close().closeAllConnections());
  const origin = `http://127.0.0.1:${endpoint.address().port}`;
  const admin = (...args: string[]) => box.git('.', 'dht', 'repo', ...args);
  await admin('create', url);
  await admin('check', 'add', url, `${origin}/check`);
  await admin('restrict', url, 'refs/tags/*', 'oidc:builds');
  const { secret } = JSON.parse(await admin('hook', 'add', '--json', url, `${origin}/hook`));

  await box.git('.', 'init', '-q', 'a');
  const push = (...args: string[]) => box.tryGit('a', ['push', '-o', 'ticket=7', ...args]);
  await box.commit('a', { status: 'a draft' });
  expect(await push(url, 'main')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('remote: Holder says a draft (ticket=7)'),
  });
  const ready = await box.commit('a', { status: 'ready' });
  expect(await push(url, 'main')).toMatchObject({ status: 0 });
  expect((await push(url, 'main:refs/tags/v1')).stderr).toContain('"Holder" may not write refs/tags/*');

  await expect.poll(() => events.length).toBe(1);
  const { after, repository } = JSON.parse(events[0].body);
  expect([after, repository.clone_url, repository.ssh_url]).toEqual([
    ready,
    node.repo(),
    'ssh://git@git.example.com/team/project.git',
  ]);
  expect(await verify(secret, events[0].body, events[0].signature)).toBe(true);
  expect(
    await push(withPassword(repository.clone_url, await provider.jwt()), 'main:refs/tags/v1'),
  ).toMatchObject({ status: 0 });
  await expect
    .poll(() => events.map(({ body }) => JSON.parse(body).pusher.name))
    .toEqual(['Holder', 'oidc:builds']);
});
