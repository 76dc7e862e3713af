import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, inject, onTestFinished, test } from 'vitest';
import { EtcdMetadataStore } from '../../server/backend/etcd/metadata-store.ts';
import { NodeProcess } from '../support/node-process.ts';
import { Sandbox } from '../support/sandbox.ts';
import { callGateway, startEtcd } from './etcd.ts';
import { newChunkStore } from './store-flags.ts';

const root = { username: 'root', password: 'the root password' };
const user = { username: 'node', password: 'the pass word é' };
const TOKEN_SECONDS = 2;

describe.each(['simple', 'jwt'])('etcd with passwords and %s tokens', (tokens) => {
  const box = new Sandbox();
  let etcd: Awaited<ReturnType<typeof startEtcd>>;
  const post = (path: string, body: object, token?: string) =>
    callGateway(etcd.endpoints[0], path, body, token);
  const signIn = async ({ username: name, password }) =>
    (await post('auth/authenticate', { name, password })).token;

  async function administer(path: string, body: object, token?: string) {
    const { error } = await post(`auth/${path}`, body, token);
    if (error) throw new Error(`${path}: ${error}`);
  }

  beforeAll(async () => {
    const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    writeFileSync(box.path('jwt.pem'), privateKey.export({ type: 'sec1', format: 'pem' }));
    const jwt = `jwt,priv-key=${box.path('jwt.pem')},sign-method=ES256,ttl=${TOKEN_SECONDS}s`;
    const flags = tokens === 'jwt' ? { 'auth-token': jwt } : { 'auth-token-ttl': TOKEN_SECONDS };
    etcd = await startEtcd(box, undefined, { flags: { ...flags, 'bcrypt-cost': 4 } });
    for (const [{ username: name, password }, role] of [
      [root, 'root'],
      [user, 'git-dht'],
    ] as const) {
      await administer('user/add', { name, password });
      await administer('role/add', { name: role });
      await administer('user/grant', { user: name, role });
    }
    const perm = { permType: 'READWRITE', key: btoa('/git-dht/'), range_end: btoa('/git-dht0') };
    await administer('role/grant', { name: 'git-dht', perm });
    await administer('enable', {});
  });
  afterAll(() => box.dispose());

  function open(auth = user) {
    const store = new EtcdMetadataStore({ endpoints: etcd.endpoints, auth }, '/git-dht/');
    onTestFinished(() => store.close());
    return store;
  }
  const write = (store: EtcdMetadataStore, key: string, lease = undefined) =>
    store.transact({ expect: [], put: [{ key, value: Buffer.from(key), lease }] });

  /** Resolves once a token issued now has expired, and with it all that are older and were not used since. */
  async function expiry() {
    const token = await signIn(user);
    const use = () => post('kv/range', { key: btoa('/git-dht/x') }, token);
    // Using a simple token prolongs it.
    await expect
      .poll(use, { interval: (TOKEN_SECONDS + 1.5) * 1000, timeout: 60_000 })
      .toMatchObject({ error: expect.stringContaining('invalid auth token') });
  }

  test('reads, swaps, watches and leases go on after their token has expired', async () => {
    const [idle, watcher, holder] = [open(), open(), open()];
    const revision = await write(idle, 'swapped');
    const calls = { watched: 0, quiet: 0 };
    for (const key of Object.keys(calls)) await watcher.watch(key, () => calls[key]++);
    const lease = await holder.lease(6);
    await write(holder, 'leased', lease);
    await expiry();
    await expiry();

    const swap = { expect: [{ key: 'swapped', revision }], put: [{ key: 'swapped', value: Buffer.of(1) }] };
    expect(await idle.transact(swap)).toBeGreaterThan(revision);
    // A watch whose stream is refused calls every listener alike.
    await expect
      .poll(async () => (await write(idle, 'watched'), calls.watched - calls.quiet))
      .toBeGreaterThan(0);
    expect([lease.ended.aborted, (await idle.get('leased'))?.key]).toEqual([false, 'leased']);
    await lease.revoke();
    expect(await idle.get('leased')).toBeUndefined();
    await expect.poll(() => holder.engine.inspect()).toMatchObject({ copies: 3 });
  });

  test('a change to another user does not lock the store out', async () => {
    const store = open();
    for (const request of [() => store.get('key'), () => write(store, 'key'), () => store.lease(5)]) {
      await store.get('key');
      await administer('user/add', { name: randomUUID(), password: 'password' }, await signIn(root));
      await request();
    }
    expect(await store.get('key')).toMatchObject({ key: 'key' });
  });

  test('a node serves with the right password, and names a wrong or missing one', async () => {
    Object.assign(box.env, { ETCD_USERNAME: user.username, ETCD_PASSWORD: user.password });
    const flags = ['--chunks', newChunkStore(box, inject('s3')), '--s3-endpoint', inject('s3').endpoint];
    const node = await new NodeProcess(box, undefined, ['--meta', etcd.url, ...flags]).start();
    await box.git('.', 'init', '-q', 'source');
    const id = await box.commit('source', {});
    await box.git('source', 'push', '-q', node.repo(), 'main');
    expect(await box.git('.', 'ls-remote', node.repo())).toContain(id);
    expect(node.log).not.toContain(user.password);

    const refusal = async (env: object, meta = etcd.url) => {
      const { status, stderr } = await box.run(
        '.',
        'git-dht-node',
        ['token', 'list', '--meta', meta, ...flags],
        { env },
      );
      expect(status).toBe(1);
      return stderr;
    };
    const wrong = await refusal({ ETCD_PASSWORD: 'a wrong password' });
    expect(wrong).toMatch(/authentication failed.*check ETCD_USERNAME and ETCD_PASSWORD/);
    expect(wrong).not.toContain('a wrong password');
    expect(await refusal({ ETCD_USERNAME: '' })).toContain('check ETCD_USERNAME and ETCD_PASSWORD');
    expect(await refusal({}, `${etcd.url}/other`)).toMatch(/permission denied.*grant/);
  });
});
