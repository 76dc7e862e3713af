import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';
import { expect, test } from 'vitest';
import { ask } from '../integration/oidc/fixtures.ts';
import { TestAgent } from '../support/agent.ts';
import { NodeProcess } from '../support/node-process.ts';
import { AUDIENCE, oidcProvider } from '../support/oidc-provider.ts';
import { sshClient } from '../support/ssh-client.ts';
import { cluster } from './cluster.ts';

test('nodes behind one SSH address share the host key, keys and OIDC rules, and a clone stays live when one dies', async () => {
  const { box, flags, command } = await cluster();
  const operator = async (...args: string[]) => (await command(...args, ...flags)).stdout;
  const withSsh = [...flags, '--ssh-listen', '127.0.0.1:0'];
  const nodes = await Promise.all(
    [0, 1].map((at) => new NodeProcess(box, box.path(`node-${at}`), withSsh).start()),
  );
  let [target] = nodes;
  const balancer = createServer({ noDelay: true }, (socket) => {
    const port = Number(new URL(target.sshUrl).port);
    pipeline(socket, connect({ port, host: '127.0.0.1', noDelay: true }), socket, () => {});
  });
  await once(balancer.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => balancer.close());
  const { port } = balancer.address();
  const url = `ssh://git@127.0.0.1:${port}/team/project.git`;

  const ssh = await sshClient(box);
  ssh.trust(port, await operator('key', 'host'));
  await box.git('.', 'config', '--global', 'core.sshCommand', `${ssh.command} -o BatchMode=yes`);
  const provider = await oidcProvider(box);
  await operator(
    'oidc',
    'add',
    'ci',
    'read:*',
    '--issuer',
    provider.issuer,
    '--audience',
    AUDIENCE,
    '--claim',
    'sub=job',
  );
  const [id] = /\b[0-9a-f]{12}\b/.exec(
    await operator('key', 'add', 'Holder', 'ssh/user.pub', 'write:team/*'),
  )!;
  await box.git('.', 'init', '-q', 'a');
  async function push(content: string) {
    const commit = await box.commit('a', { file: content });
    await box.git('a', 'push', '-q', url, 'main');
    return commit;
  }
  await push('first');
  const agent = new TestAgent(box);
  await agent.dht('.', 'clone', url, 'b');

  target = nodes[1];
  await nodes[0].stop('SIGKILL');
  await agent.reaches('b', await push('second'));
  const { state, plain } = await agent.remote('b');
  expect([state, Boolean(plain)]).toEqual(['live', false]);
  expect(await ask(target, await provider.jwt(), '/team/project/api/v1/raw?path=file')).toBe('200');
  await operator('key', 'revoke', id);
  await expect.poll(() => agent.remote('b')).toMatchObject({ pausedBy: 'credentials' });
});
