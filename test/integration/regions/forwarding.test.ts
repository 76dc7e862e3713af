// Writes in a region that is not the home, over each front end.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import ssh2 from 'ssh2';
import { beforeAll, expect, test } from 'vitest';
import { addKeys, revokeKey, keyId } from '../../../server/service/access/ssh-keys.ts';
import { createToken, revokeToken, tokenId } from '../../../server/service/access/tokens.ts';
import { parsePublicKeys } from '../../../server/ssh/key-files.ts';
import { encodePackets, FLUSH } from '../../../shared/protocol/pkt-line.ts';
import { noise } from '../../support/noise.ts';
import { gitPack } from '../../support/packs.ts';
import { plainHost } from '../../support/upstream.ts';
import { wireClient } from '../../support/wire-client.ts';
import { lfsClient, lfsObject, MIB } from '../lfs/fixtures.ts';
import { SSH, sshConnect } from '../ssh/fixtures.ts';
import { eventually, sharedRegions, until } from './fixtures.ts';

const shared = sharedRegions(SSH);
const status = async (node, secret: string) =>
  (await fetch(`${node.url}/-/metrics`, { headers: { authorization: `Bearer ${secret}` } })).status;

/** Makes a token in the root, and waits until the other regions have it. */
async function token(name: string, ...grants: string[]) {
  const { us, eu, ap } = shared;
  const secret = await createToken(us.folder.meta, { name, grants, expires: 0 });
  for (const { folder } of [eu, ap]) await until(() => folder.meta.get(`tokens/${tokenId(secret)}`));
  return secret;
}

beforeAll(async () => void (shared.regions.token = await token('Admin', 'admin:*')));

test("the root's tokens hold in every region, and a revocation ends their connections there", async () => {
  const { box, regions, us, eu, ap } = shared;
  const { name } = await regions.publish(eu);
  const reader = await token('Reader', 'read:*');
  expect([await status(ap, reader), await status(ap, '')]).toEqual([200, 401]);
  const client = await wireClient(box, `${ap.url}/${name}.git`, reader);
  await expect(client.ask({ delete: {} })).rejects.toMatchObject({ reason: 'access-denied' });
  await expect(revokeToken(ap.folder.meta, tokenId(reader))).rejects.toMatchObject({
    reason: 'not-the-root-region',
  });
  await expect(createToken(eu.folder.meta, { name: 'x', grants: [], expires: 0 })).rejects.toThrow(
    'region us',
  );

  const closed = once(client.socket, 'close');
  await revokeToken(us.folder.meta, tokenId(reader));
  await closed;
  for (const node of [eu, ap]) await eventually(() => status(node, reader)).toBe(401);
});

test('of two first pushes in two regions, one makes the home and the other goes there', async () => {
  const { box, regions, eu, ap } = shared;
  const { name: source, first } = await regions.publish(eu);
  for (const name of ['race/a', 'race/second', 'race/the-third']) {
    await Promise.all(
      [eu, ap].map((node) => box.git(source, 'push', '-q', node.at(name), `main:${node.region}`)),
    );
    expect(await (await ap.client(name)).refs()).toMatchObject({
      'refs/heads/eu': first,
      'refs/heads/ap': first,
    });
    const { regions: copies } = (await eu.ask(name, { placement: {} })).placement;
    expect(copies.filter(({ role }) => role === 'home')).toHaveLength(1);
  }
});

test('a push by git or an agent is forwarded with its pusher, and a refusal comes back with its reason', async () => {
  const { box, regions, eu, ap } = shared;
  const { name, first, push, tip } = await regions.publish(eu);
  const large = await push(ap, { large: noise('forwarded', 9 * MIB) });
  expect([await tip(eu), await ap.manifest(name)]).toEqual([large, undefined]);
  expect(eu.audited.findLast(({ transfer }) => transfer === 'push')).toMatchObject({
    who: 'Admin',
    via: 'ap',
  });
  expect(ap.audited.at(-1)).toMatchObject({ operation: 'receivePack', forwardedTo: 'eu' });

  const writer = await wireClient(box, `${ap.url}/${name}.git`, await token('Writer', `write:${name}`));
  const next = await box.commit(name, { small: 'x' });
  expect(
    await writer.push([['refs/heads/main', large, next]], await gitPack(box, name, 'main', `^${large}`)),
  ).toEqual(['']);
  expect((await writer.ask({ history: {} })).history.entries[0].who.name).toBe('Writer');

  await ap.ask(name, { protect: { add: ['refs/heads/main'] } });
  expect((await box.tryGit(name, ['push', '-f', ap.at(name), `${first}:refs/heads/main`])).stderr).toContain(
    'protected',
  );
  await ap.ask(name, { pushRules: { maxFileBytes: 1000 } });
  await expect(push(ap, { larger: noise('refused', 3 * MIB) })).rejects.toThrow(/larger/);
});

test('an SSH key of the root pushes, reads and gets an LFS token in any region, until it is revoked', async () => {
  const { box, regions, us, eu, ap } = shared;
  const { name, first, tip } = await regions.publish(eu);
  const pair = ssh2.utils.generateKeyPairSync('ecdsa', { bits: 256 });
  const [key] = parsePublicKeys(pair.public);
  await addKeys(us.folder.meta, [{ ...key, name: 'Holder', grants: [`write:${name}`], expires: 0 }]);
  await eventually(() => ap.folder.meta.get(`keys/${keyId(key.publicKey)}`)).toBeDefined();
  const { run, closed } = await sshConnect(box, ap, { privateKey: pair.private });

  const next = await box.commit(name, { file: 'x' });
  const commands = encodePackets([`${first} ${next} refs/heads/main\0report-status`, FLUSH]);
  const pushed = await run(
    `git-receive-pack '${name}'`,
    Buffer.concat([commands, await gitPack(box, name, 'main')]),
  );
  expect([pushed.status, pushed.stdout, await tip(eu)]).toEqual([
    0,
    expect.stringContaining('ok refs/heads/main'),
    next,
  ]);
  expect((await run(`git-upload-pack '${name}'`)).stdout).toContain(`${next} refs/heads/main`);

  const { href, header } = JSON.parse((await run(`git-lfs-authenticate ${name} upload`)).stdout);
  const lock = (path: string) =>
    fetch(`${href}/locks`, { method: 'POST', headers: header, body: JSON.stringify({ path }) });
  expect((await (await lock('file')).json()).lock.owner.name).toBe('Holder');
  // The token may remove any lock, but only as far as its key does.
  const admin = lfsClient(`${eu.url}/${name}.git`, regions.token);
  const { id } = (await admin.call('/locks', { path: 'other' })).lock;
  const body = JSON.stringify({ force: true });
  expect((await fetch(`${href}/locks/${id}/unlock`, { method: 'POST', headers: header, body })).status).toBe(
    403,
  );
  await revokeKey(us.folder.meta, keyId(key.publicKey));
  await closed;
});

test('LFS objects go to the home, and come back through the region that the client has called', async () => {
  const { regions, eu, ap } = shared;
  const { name } = await regions.publish(eu);
  const [object, lfs] = [
    lfsObject('forwarded', 3 * MIB + 5),
    lfsClient(`${ap.url}/${name}.git`, regions.token),
  ];
  expect((await lfs.batch('upload', object)).actions.upload.href).toContain(ap.url);
  expect((await lfs.put(object, Buffer.alloc(object.size))).status).toBe(422);
  expect([await lfs.upload(object), await lfs.upload(object), await lfs.download(object)]).toEqual([
    true,
    false,
    true,
  ]);
  expect(await lfs.download(object)).toBe(true);
  expect(await ap.metric('git_dht_peer_calls_total', 'kind="lfsObject"')).toBe(1);
  expect((await lfs.get(lfsObject('absent', 5))).status).toBe(404);
});

test("a push check's endpoint reads the pending push through any region", async () => {
  const { box, regions, eu, ap } = shared;
  const { name, push } = await regions.publish(eu);
  const read = [];
  const server = createServer(async (request, response) => {
    const { repository, updates, token: secret } = await json(request);
    const url = `${repository.url}/api/v1/raw?rev=${updates[0].newId}&path=new`;
    read.push(
      url.startsWith(ap.url),
      await (await fetch(url, { headers: { authorization: `Bearer ${secret}` } })).text(),
    );
    response.end('{"accept":true}');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => server.close().closeAllConnections());
  const endpoint = `http://127.0.0.1:${server.address().port}`;
  await ap.ask(name, { pushRules: { addCheck: { endpoint, rootUrl: ap.url } } });
  await push(ap, { new: 'pending' });
  expect(read).toEqual([true, 'pending']);
});

test("a mirror is read in any region, which passes its webhook and its host's users on to the home", async () => {
  const { box, eu, ap } = shared;
  const host = await plainHost(box);
  const { webhookSecret } = (
    await eu.ask('mirrors/one', { mirror: { upstream: host.url, intervalSeconds: 3600 } })
  ).mirror;
  const tip = async () => (await (await ap.client('mirrors/one')).refs())['refs/heads/main'];
  await tip();
  const second = await host.push({ second: '' });
  const announce = async (secret: string) =>
    (
      await fetch(`${ap.url}/mirrors/one.git/webhook`, {
        method: 'POST',
        headers: { 'x-gitlab-token': secret },
        body: '{}',
      })
    ).status;
  expect([await announce('wrong'), await announce(webhookSecret)]).toEqual([403, 202]);
  await eventually(tip).toBe(second);

  host.password = 'of-the-host';
  await box.git('served/project.git', 'config', 'http.receivepack', 'true');
  const third = await box.commit('source', { third: '' });
  await box.git(
    'source',
    'push',
    '-q',
    `${ap.url.replace('//', '//user:of-the-host@')}/mirrors/one.git`,
    'main',
  );
  expect(await box.git('served/project.git', 'rev-parse', 'main')).toBe(third);
});
