import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect, type AddressInfo } from 'node:net';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { EtcdMetadataStore } from '../../server/backend/etcd/metadata-store.ts';
import { issueCertificate } from '../support/certificate.ts';
import { sandbox, Sandbox } from '../support/sandbox.ts';
import { callGateway, startEtcd } from './etcd.ts';
import { Network } from './faults/network.ts';
import { freePort, untilItWorks } from './servers.ts';

const box = new Sandbox();
let endpoints: string[];
beforeAll(async () => void ({ endpoints } = await startEtcd(box)));
afterAll(() => box.dispose());

function open(address = { endpoints }) {
  const store = new EtcdMetadataStore(address, '/test/');
  onTestFinished(() => store.close());
  return store;
}

const write = (store: EtcdMetadataStore, key: string, bytes = 1, lease = undefined) =>
  store.transact({ expect: [], put: [{ key, value: Buffer.alloc(bytes), lease }] });

/** A store that reaches one member through a relay, and the network that can cut it off. */
async function behindRelay() {
  const network = new Network(sandbox());
  const port = await network.relay(Number(new URL(endpoints[0]).port), 'etcd', 'node');
  return { network, store: open({ endpoints: [`http://127.0.0.1:${port}`] }) };
}

test('a swap whose answer is lost is sent once, and fails as unavailable', async () => {
  const { network, store } = await behindRelay();
  const before = await write(store, 'swapped');
  const cut = network.cut((from) => from === 'etcd');
  await expect(write(store, 'swapped')).rejects.toMatchObject({ reason: 'store-unavailable' });
  cut.heal(true);
  expect((await store.get('swapped')).revision).toBe(before + 1);
});

test('reads pass over members that are down, and health names them', async () => {
  const down = `127.0.0.1:${await freePort()}`;
  await write(open(), 'kept');
  // Each store starts at a random member.
  for (let count = 0; count < 8; count++)
    expect(await open({ endpoints: [`http://${down}`, endpoints[0]] }).get('kept')).toBeDefined();
  const { members, problem } = await open({ endpoints: [`http://${down}`, ...endpoints] }).engine.inspect();
  expect(members.map(({ role }) => role).sort()).toEqual(['down', 'follower', 'follower', 'leader']);
  expect(problem).toBe(`the member ${down} does not answer`);
});

test('a watch learns of a change that was compacted while it was cut off, and of later ones', async () => {
  const { network, store } = await behindRelay();
  const direct = open();
  const seen = new Set<number>();
  const read = () =>
    store.get('watched').then(
      (entry) => seen.add(entry?.revision),
      () => {},
    );
  await store.watch('watched', read);
  const expectSeen = (revision: number) => expect.poll(() => seen.has(revision)).toBe(true);
  await expectSeen(await write(direct, 'watched'));

  const cut = network.cut(() => true);
  const missed = await write(direct, 'watched');
  const compaction = { revision: await write(direct, 'other'), physical: true };
  expect(await callGateway(endpoints[0], 'kv/compaction', compaction)).not.toHaveProperty('error');
  cut.heal(false);
  await expectSeen(missed);
  await expectSeen(await write(direct, 'watched'));
});

test('a lease outlives its time to live, and ends once etcd has dropped it', async () => {
  const store = open();
  const lease = await store.lease(4);
  await write(store, 'leased', 1, lease);
  const { ID } = await callGateway(endpoints[0], 'lease/grant', { TTL: 6 });
  await expect.poll(async () => (await callGateway(endpoints[0], 'lease/timetolive', { ID })).TTL).toBe('-1');
  expect([lease.ended.aborted, (await store.get('leased'))?.key]).toEqual([false, 'leased']);

  expect(await callGateway(endpoints[0], 'lease/revoke', { ID: lease.id })).not.toHaveProperty('error');
  await expect.poll(() => lease.ended.reason).toMatchObject({ reason: 'lease-ended' });
});

test("a scan takes an answer beyond gRPC's default limit of 4 MiB", async () => {
  const store = open();
  for (let at = 0; at < 5; at++) await write(store, `large/${at}`, 2 ** 20);
  let bytes = 0;
  for await (const { value } of store.scan('large/')) bytes += value.length;
  expect(bytes).toBe(5 * 2 ** 20);
});

test('the proxy in grpc_proxy is used', async () => {
  const tunnels: string[] = [];
  const proxy = createServer().on('connect', ({ url }, client) => {
    tunnels.push(url);
    const target = connect(Number(new URL(endpoints[0]).port), '127.0.0.1');
    client.write('HTTP/1.1 200 OK\r\n\r\n');
    for (const socket of [client, target]) socket.on('error', () => {});
    client.pipe(target).pipe(client);
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void (vi.unstubAllEnvs(), proxy.close()));
  vi.stubEnv('grpc_proxy', `http://127.0.0.1:${(proxy.address() as AddressInfo).port}`);
  vi.stubEnv('no_proxy', '');
  await open({ endpoints: [endpoints[0]] }).get('key');
  expect(tunnels).toEqual([new URL(endpoints[0]).host]);
});

test('at its quota etcd refuses writes as disk-full, and still serves reads', async () => {
  const store = open(await startEtcd(sandbox(), undefined, { flags: { 'quota-backend-bytes': 2 ** 20 } }));
  await write(store, 'kept');
  await expect
    .poll(() => write(store, 'large', 2 ** 19).catch((error) => error))
    .toMatchObject({ code: 'LIMIT', reason: 'disk-full' });
  expect(await store.get('kept')).toBeDefined();
});

test('over TLS, the authority and the client certificate are both needed', async () => {
  const own = sandbox();
  const files = await issueCertificate(own);
  const secure = await startEtcd(own, files);
  const [cert, key] = [readFileSync(files.cert), readFileSync(files.key)];
  const trusted = open({ ...secure, tls: { ca: cert, cert, key } });
  await untilItWorks(() => write(trusted, 'key'), 60);
  for (const tls of [{ ca: cert }, { cert, key }])
    await expect(write(open({ ...secure, tls }), 'key')).rejects.toMatchObject({
      reason: 'store-unavailable',
    });
});
