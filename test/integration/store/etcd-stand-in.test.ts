// Debian's etcd is 3.4, so a gRPC server stands in for the versions that tell their status only to root.
import { Server, ServerCredentials, status } from '@grpc/grpc-js';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { promisify } from 'node:util';
import { expect, onTestFinished, test, vi } from 'vitest';
import { STATUS } from '../../../server/backend/etcd/connection.ts';
import { EtcdMetadataStore } from '../../../server/backend/etcd/metadata-store.ts';

async function refusingMember() {
  const server = new Server();
  const same = (bytes) => bytes;
  const refuse = (_, answer) =>
    answer({ code: status.PERMISSION_DENIED, details: 'etcdserver: permission denied' });
  server.register(STATUS[0], refuse, same, same, 'unary');
  const port = await promisify(server.bindAsync).call(
    server,
    '127.0.0.1:0',
    ServerCredentials.createInsecure(),
  );
  onTestFinished(() => server.forceShutdown());
  return `http://127.0.0.1:${port}`;
}

/** A listener that hangs up on every connection, and counts them. */
async function hangingUp() {
  const listener = { url: '', connections: 0 };
  const server = createServer((socket) => (listener.connections++, socket.destroy())).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  return Object.assign(listener, { url: `http://127.0.0.1:${server.address().port}` });
}

async function rolesOf(...endpoints: string[]) {
  const store = new EtcdMetadataStore({ endpoints }, '/git-dht/');
  onTestFinished(() => store.close());
  return (await store.engine.inspect()).members.map(({ role }) => role);
}

test('a member that refuses to tell its status is unknown, and not down', async () => {
  expect(await rolesOf(await refusingMember(), (await hangingUp()).url)).toEqual(['unknown', 'down']);
});

test.each(['https_proxy', 'http_proxy'])("etcd's traffic does not go to %s", async (variable) => {
  const proxy = await hangingUp();
  vi.stubEnv(variable, proxy.url);
  vi.stubEnv('no_proxy', '');
  onTestFinished(() => void vi.unstubAllEnvs());
  expect([await rolesOf(await refusingMember()), proxy.connections]).toEqual([['unknown'], 0]);
});
