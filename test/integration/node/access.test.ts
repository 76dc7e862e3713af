import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { request } from 'node:http';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { FORWARDED, NEEDED_SCOPES } from '../../../server/service/access/grants.ts';
import { createToken, revokeToken, tokenId } from '../../../server/service/access/tokens.ts';
import { MAX_REPOSITORY_LABELS } from '../../../server/service/metrics.ts';
import { DELIMITER, encodePackets, FLUSH } from '../../../shared/protocol/pkt-line.ts';
import { TestAgent } from '../../support/agent.ts';
import { noise } from '../../support/noise.ts';
import { gitPack } from '../../support/packs.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { raw, wireClient } from '../../support/wire-client.ts';
import { MESSAGES, SSH_COMMANDS, TOO_LITTLE } from './access-tables.ts';
import { published } from './fixtures.ts';

async function guarded() {
  const setup = await published();
  const { box, node, client } = setup;
  const token = (grants: string, expires = 0) =>
    createToken(node.folder.meta, { name: 'Holder', grants: grants.split(' '), expires });
  const dismissed = once(client.socket, 'close');
  const admin = await token('admin:*');
  await dismissed;
  const connect = (secret: string, path = '/team/project.git') => wireClient(box, node.url + path, secret);
  async function send(path: string, secret?: string, headers = {}, body?: Buffer) {
    const authorization = secret ? { authorization: `Basic ${btoa(`x:${secret}`)}` } : {};
    const sent = request(node.url + path, {
      method: body ? (path.startsWith(EMPTY_OBJECT) ? 'PUT' : 'POST') : 'GET',
      headers: { ...headers, ...authorization },
    });
    return (await once(sent.end(body), 'response'))[0];
  }
  const status = async (...args: Parameters<typeof send>) => (await send(...args)).resume().statusCode;
  return { ...setup, token, admin, connect, send, status };
}

const REFS = '/team/project.git/info/refs?service=git-upload-pack';
const LFS = '/team/project.git/info/lfs';
const EMPTY = { oid: createHash('sha256').digest('hex'), size: 0 };
const EMPTY_OBJECT = `${LFS}/objects/${EMPTY.oid}`;
const json = (value) => [{}, Buffer.from(JSON.stringify(value))];
const posting = (service: string) => ({ 'content-type': `application/x-${service}-request` });

const ROUTES = {
  advertiseFetch: ['read', REFS],
  advertisePush: ['write', '/team/project.git/info/refs?service=git-receive-pack'],
  uploadPack: ['read', '/team/project.git/git-upload-pack', posting('git-upload-pack'), Buffer.from('0000')],
  receivePack: [
    'write',
    '/team/project.git/git-receive-pack',
    posting('git-receive-pack'),
    Buffer.from('0000'),
  ],
  uploadArchive: [
    'read',
    '/team/project.git/git-upload-archive',
    posting('git-upload-archive'),
    encodePackets(['argument main', FLUSH]),
  ],
  apiRefs: ['read', '/team/project.git/api/v1/refs'],
  apiCommit: ['read', '/team/project.git/api/v1/commit'],
  apiLog: ['read', '/team/project.git/api/v1/log'],
  apiTree: ['read', '/team/project.git/api/v1/tree'],
  apiRaw: ['read', '/team/project.git/api/v1/raw?path=dir/file'],
  apiCompare: ['read', '/team/project.git/api/v1/compare'],
  apiArchive: ['read', '/team/project.git/api/v1/archive'],
  metrics: ['read', '/-/metrics'],
  lfsBatch: ['read', `${LFS}/objects/batch`, ...json({ operation: 'download', objects: [] })],
  lfsUpload: ['write', EMPTY_OBJECT, {}, Buffer.alloc(0)],
  lfsVerify: ['write', `${LFS}/verify`, ...json(EMPTY)],
  lfsDownload: ['read', EMPTY_OBJECT],
  lfsListLocks: ['read', `${LFS}/locks`],
  lfsLock: ['write', `${LFS}/locks`, ...json({ path: 'file' })],
  lfsVerifyLocks: ['write', `${LFS}/locks/verify`, ...json({})],
  lfsUnlock: ['write', `${LFS}/locks/unknown/unlock`, ...json({})],
};
const STATUSES = { lfsLock: 201, lfsUnlock: 404 };

test('every route, message and SSH command is in the tables of this test', () => {
  const schema = readFileSync(new URL('../../../shared/rpc/proto/wire.proto', import.meta.url), 'utf8');
  const fields = [.../message Request \{(.*?)\n {2}\}/s.exec(schema)![1].matchAll(/(\w+) = \d+;/g)];
  const messages = [...Object.keys(MESSAGES), 'list'].sort();
  expect(fields.map(([, name]) => name.replace(/_(.)/g, (_, letter) => letter.toUpperCase())).sort()).toEqual(
    messages,
  );
  const operations = new Set([
    ...messages,
    ...Object.keys(ROUTES),
    ...SSH_COMMANDS.map(([operation]) => operation),
    'webhook',
  ]);
  expect(Object.keys(NEEDED_SCOPES).sort()).toEqual([...operations].sort());
});

test('each route is refused without its scope, before any store is read', async () => {
  const { node, token, admin, status } = await guarded();
  for (const [operation, [scope, path, ...rest]] of Object.entries(ROUTES)) {
    const [weak, enough] = [await token(TOO_LITTLE[scope]), await token(`${scope}:*`)];
    const wrong = [undefined, 'junk', admin.replace(/.$/, (digit) => (digit === '0' ? '1' : '0')), weak];
    node.calls.length = 0;
    for (const secret of wrong)
      expect(await status(path, secret, ...rest), path).toBe(secret === weak ? 403 : 401);
    // A password that is no token may be meant for a mirror's host, and only the manifest says whether this is a mirror.
    const allowed = FORWARDED.includes(operation)
      ? /^(access|tokens\/|oidc\/|manifests\/)/
      : /^(access|tokens\/|oidc\/)/;
    expect(node.calls.filter(({ args }) => !allowed.test(args[0]))).toEqual([]);
    expect(await status(path, enough, ...rest), path).toBe(STATUSES[operation] ?? 200);
  }
  expect([await status('/-/live'), await status('/-/ready'), await status('/anything')]).toEqual([
    200, 200, 401,
  ]);
});

test('each message is refused without its scope, before any store is read', async () => {
  const { node, token, connect } = await guarded();
  await expect(connect('')).rejects.toThrow('401');
  for (const [kind, scope] of Object.entries(MESSAGES)) {
    const weak = await connect(await token(TOO_LITTLE[scope]));
    node.calls.length = 0;
    await expect(weak.ask({ [kind]: {} }), kind).rejects.toMatchObject({ code: 'FORBIDDEN' });
    expect(node.calls.filter(({ args }) => !/^(access|tokens\/|oidc\/)/.test(args[0]))).toEqual([]);
  }
  // These come last, since some go on working in the background.
  for (const [kind, scope] of Object.entries(MESSAGES)) {
    const call = (await connect(await token(`${scope}:team/*`))).calls.open({ [kind]: {} });
    call.end();
    const first = await call[Symbol.asyncIterator]()
      .next()
      .catch((error) => error);
    expect(first.code, kind).not.toBe('FORBIDDEN');
  }
});

test('a token learns nothing of other repositories: not names, objects, chunks or answers', async () => {
  const { box, token, admin, connect, status, first } = await guarded();
  const secret = await connect(admin);
  const [pack] = (await secret.ask({ packs: {} })).packs.cached;
  await secret.fetch([first]);
  const own = await token('admin:own/*');
  const client = await connect(own, '/own/x.git');
  await box.git('a', 'checkout', '-q', '--orphan', 'own');
  await client.push(
    [['refs/heads/main', '', await box.commit('a', { 'dir/file': 'x' })]],
    await gitPack(box, 'a', 'own'),
  );

  await expect(client.fetch([first])).rejects.toMatchObject({ code: 'MISSING_OBJECT' });
  await expect(client.ask({ chunk: { packVersion: pack.version } })).rejects.toMatchObject({
    code: 'NOT_FOUND',
  });
  await expect(client.ask({ rename: { newName: 'team/project' } })).rejects.toMatchObject({
    code: 'FORBIDDEN',
  });
  expect(
    (await (await connect(own, '/')).ask({ list: {} })).list.repositories.map(({ name }) => name),
  ).toEqual(['own/x']);
  for (const path of [REFS, REFS.replace('project', 'absent'), '/-/metrics'])
    expect(await status(path, own)).toBe(403);
});

test('revoking a token ends its subscriptions and downloads on every node, and the cluster stays closed', async () => {
  const { box, node, admin, send, status } = await guarded();
  const big = await box.commit('a', { big: noise('big', 30_000_000) });
  await box.git('a', 'push', '-q', node.repo.replace('//', `//x:${admin}@`), 'main');
  const subscriber = await wireClient(box, (await watchedNode(box)).repo, admin);
  await subscriber.calls.open({ subscribe: {} })[Symbol.asyncIterator]().next();
  const body = encodePackets(['command=fetch', DELIMITER, `want ${big}`, 'done', FLUSH]);
  const download = await send(
    ROUTES.uploadPack[1],
    admin,
    { ...ROUTES.uploadPack[2], 'git-protocol': 'version=2' },
    body,
  );

  const closed = once(subscriber.socket, 'close');
  await revokeToken(node.folder.meta, tokenId(admin)!);
  await closed;
  await expect.poll(() => status(REFS, admin)).toBe(401);
  await expect(text(download)).rejects.toThrow('aborted');
  expect(await status(REFS)).toBe(401);
});

test('an expiring token ends its connection', async () => {
  const { token, connect, send } = await guarded();
  const brief = await token('read:*', Math.ceil(Date.now() / 1000) + 4);
  await once((await connect(brief)).socket, 'close');
  expect(await text(await send(REFS, brief))).toContain('the token has expired');
});

test('while a change to the tokens cannot be read, nobody is admitted', async () => {
  const { node, token, admin, status } = await guarded();
  expect(await status(REFS, admin)).toBe(200);
  node.intercept['meta.get'] = (proceed, key) =>
    key === 'access' ? Promise.reject(new Error('down')) : proceed();
  await token('read:x');
  await expect.poll(() => status(REFS, admin)).toBe(500);
  expect([await status('/-/live'), await status('/-/ready')]).toEqual([200, 503]);
  delete node.intercept['meta.get'];
  expect(await status(REFS, admin)).toBe(200);
});

test('with tokens any host name will do, a web page is still refused, and a warm fetch is still one read', async () => {
  const { node, admin, connect, status, first } = await guarded();
  expect([
    await status(REFS, admin, { host: 'git.example.com' }),
    await status(REFS, admin, { origin: 'https://example.com' }),
  ]).toEqual([200, 403]);
  expect(await node.count(async () => (await connect(admin)).fetch([first]))).toEqual({ 'meta.get': 1 });
});

test("the history and the audit log name the token's holder, whatever the client claims", async () => {
  const { node, token, connect, status, first } = await guarded();
  const secret = await token('write:team/project');
  const client = await connect(secret);
  node.audited.length = 0;
  await client.push([['refs/heads/x', '', first]], undefined, { who: { name: 'Someone Else' } });
  await client.ask({ delete: {} }).catch(() => {});
  await status(REFS, `${secret}0`);
  const who = { who: 'Holder', token: tokenId(secret), repository: 'team/project', address: '127.0.0.1' };
  expect(node.audited).toMatchObject([
    { ...who, operation: 'push', outcome: 'OK', refs: [{ ref: 'refs/heads/x', newId: first }] },
    { ...who, operation: 'delete', outcome: 'FORBIDDEN' },
    { operation: 'authenticate', outcome: 'UNAUTHENTICATED' },
  ]);
  expect((await client.ask({ history: { limit: 1 } })).history.entries).toMatchObject([
    { who: { name: 'Holder' }, newId: raw(first) },
  ]);
  const stored = [];
  for await (const { value } of node.folder.meta.scan('')) stored.push(value.toString('latin1'));
  expect(JSON.stringify([node.audited, node.logged, stored])).not.toContain(secret.slice(-64));
});

test('metrics count transfers by repository, within a bounded set of labels', async () => {
  const { admin, connect, send, first } = await guarded();
  await (await connect(admin)).fetch([first]);
  for (let i = 0; i < MAX_REPOSITORY_LABELS + 4; i++) await (await connect(admin, `/many/${i}`)).push([]);
  const lines = (await text(await send('/-/metrics', admin)))
    .split('\n')
    .filter((line) => line.startsWith('git_dht_transfers'));
  expect(lines).toContain('git_dht_transfers_total{repository="team/project",kind="fetch"} 1');
  expect(lines).toContain('git_dht_transfers_total{repository="(other)",kind="push"} 5');
  expect(lines).toHaveLength(MAX_REPOSITORY_LABELS + 2);
});

test('a dry run over dht:: needs the right to write, as over HTTP, and changes nothing', async () => {
  const { box, node, token } = await guarded();
  new TestAgent(box);
  const [reader, writer] = [await token('read:*'), await token('write:*')];
  const before = await node.contents();
  const dryRun = (secret: string) =>
    box.tryGit('a', ['push', '--dry-run', `dht::${node.repo.replace('//', `//me:${secret}@`)}`, 'main:new']);
  expect(await dryRun(reader)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('no write access'),
  });
  expect(await dryRun(writer)).toMatchObject({ status: 0, stderr: expect.stringContaining('[new branch]') });
  expect(node.audited.at(-1)).toMatchObject({ operation: 'push', outcome: 'OK' });
  expect(await node.contents()).toEqual(before);
});
