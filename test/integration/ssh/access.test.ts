import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import ssh2 from 'ssh2';
import { expect, onTestFinished, test, vi } from 'vitest';
import { DEFAULT_CACHE_SETTINGS } from '../../../server/cache/upstreams.ts';
import { revokeKey } from '../../../server/service/access/ssh-keys.ts';
import { createToken } from '../../../server/service/access/tokens.ts';
import { PROGRAMS } from '../../../server/ssh/command-line.ts';
import { sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { MESSAGES, SSH_COMMANDS, TOO_LITTLE } from '../node/access-tables.ts';
import { SSH, sshConnect, withSsh } from './fixtures.ts';

const REFUSED = 'All configured authentication methods failed';
const FETCH = "git-upload-pack '/team/project.git'";
const ACCESS_KEYS = /^(access|tokens\/|keys\/|oidc\/)/;

test('each command is refused without its scope, before any store is read', async () => {
  // The next test covers git-dht-connect.
  expect(new Set([...SSH_COMMANDS.map(([, , command]) => command.split(' ')[0]), 'git-dht-connect'])).toEqual(
    new Set(PROGRAMS),
  );
  const { node, key } = await withSsh();
  for (const [operation, scope, command, input] of SSH_COMMANDS) {
    const weak = await (await key(TOO_LITTLE[scope])).connect();
    node.calls.length = 0;
    const { status, stdout, stderr } = await weak.run(command, input);
    expect([status, stdout + stderr], command).toEqual([
      1,
      expect.stringContaining(`no ${scope} access to team/project`),
    ]);
    expect(node.calls.filter(({ args }) => !ACCESS_KEYS.test(args[0]))).toEqual([]);
    expect(node.audited.at(-1)).toMatchObject({
      operation,
      who: 'Holder',
      credential: 'ssh-key',
      outcome: 'FORBIDDEN',
    });
    const enough = await (await key(`${scope}:team/*`)).connect();
    expect(await enough.run(command, input), command).toMatchObject({ status: 0, stderr: '' });
  }
  expect(node.logged).toEqual([]);
});

test("each of an agent's messages is refused without its scope, whatever its upgrade request says", async () => {
  const { box, node, key } = await withSsh();
  const admin = await createToken(node.folder.meta, { name: 'Admin', grants: ['admin:*'], expires: 0 });
  for (const [kind, scope] of Object.entries(MESSAGES)) {
    const { start } = await (await key(TOO_LITTLE[scope])).connect();
    const channel = await start("git-dht-connect '/team/project.git'");
    const weak = await wireClient(box, 'http://localhost/other/x.git', admin, {
      createConnection: () => channel,
    });
    node.calls.length = 0;
    await expect(weak.ask({ [kind]: {} }), kind).rejects.toThrow(`no ${scope} access to team/project`);
    expect(node.calls.filter(({ args }) => !ACCESS_KEYS.test(args[0]))).toEqual([]);
  }
});

test('a node without tokens admits anybody, until its first key', async () => {
  const { box, node, key, first } = await withSsh();
  const anonymous = await sshConnect(box, node);
  expect((await anonymous.run(FETCH)).stdout).toContain(first);
  await key('read:*');
  await anonymous.closed;
  await expect(sshConnect(box, node)).rejects.toThrow(REFUSED);
  expect((await fetch(`${node.repo}/info/refs?service=git-upload-pack`)).status).toBe(401);
});

test('a node without tokens serves SSH on loopback only', async () => {
  await expect(watchedNode(sandbox(), { ssh: { host: '192.0.2.1', port: 0 } })).rejects.toThrow('key add');
});

test.each([['ed25519'], ['ecdsa', 256], ['ecdsa', 521], ['rsa', 2048]])(
  'only the holder of a listed %s key signs in',
  async (type, bits) => {
    const { box, node, key } = await withSsh();
    const [pair, other] = [0, 1].map(() => ssh2.utils.generateKeyPairSync(type, { bits }));
    await (await key('read:*', { pair })).connect();
    await expect(sshConnect(box, node, { privateKey: other.private })).rejects.toThrow(REFUSED);
    await expect(sshConnect(box, node, { password: 'secret' })).rejects.toThrow(REFUSED);
    // This client knows the listed public key, and signs with another private one.
    const mixed = Object.assign(ssh2.utils.parseKey(other.private), {
      getPublicSSH: () => ssh2.utils.parseKey(pair.public).getPublicSSH(),
    });
    await expect(
      sshConnect(box, node, { authHandler: [{ type: 'publickey', username: 'git', key: mixed }] }),
    ).rejects.toThrow(REFUSED);
    const failure = { operation: 'authenticate', outcome: 'UNAUTHENTICATED', address: '127.0.0.1' };
    await expect.poll(() => node.audited.slice(-2)).toMatchObject([failure, failure]);
  },
);

test('there is no shell, terminal, forwarding, subsystem or other command', async () => {
  const { node, key } = await withSsh();
  const { client, run } = await (await key('admin:*')).connect();
  const call = (method: string, ...args) => promisify(client[method].bind(client))(...args);
  await expect(call('shell')).rejects.toThrow('pseudo-terminal');
  expect(await text((await call('shell', false)).resume().stderr)).toContain('has no shell');
  await expect(call('sftp')).rejects.toThrow('subsystem');
  await expect(
    call('forwardOut', '127.0.0.1', 1, '127.0.0.1', Number(new URL(node.url).port)),
  ).rejects.toThrow('open failure');
  await expect(call('forwardIn', '127.0.0.1', 0)).rejects.toThrow('Unable to bind');
  for (const [command, cause] of [
    ['ls /', '"ls" cannot be run here'],
    ['\x1b[2Jls', 'cannot be run here'],
    ['git-shell', 'cannot be run here'],
    [`${FETCH}; ls`, 'usage: git-upload-pack'],
    ['git-upload-pack', 'usage: git-upload-pack'],
    ['git-lfs-authenticate team/project.git delete', 'usage: git-lfs-authenticate'],
    ["git-upload-pack '/team/../project.git'", 'is not a repository path'],
    ["git-receive-pack '$(ls)'", 'is not a repository path'],
  ]) {
    node.audited.length = 0;
    const { status, stdout, stderr } = await run(command);
    expect([status, stdout + stderr], command).toEqual([1, expect.stringContaining(cause)]);
    expect(stdout + stderr).not.toContain('\x1b');
    expect(node.audited).toMatchObject([{ who: 'Holder', operation: 'sshCommand' }]);
  }
});

test('revoking a key or its expiry cuts its connections on every node, and new grants replace the old', async () => {
  const { box, node, key } = await withSsh();
  const other = await watchedNode(box, SSH);
  const brief = await key('read:*', { expires: Math.ceil(Date.now() / 1000) + 3 });
  const expiring = await brief.connect();
  const { id, pair, connect } = await key('write:*');
  const sessions = [await connect(), await connect(other)];
  await revokeKey(node.folder.meta, id);
  await Promise.all(sessions.map(({ closed }) => closed));
  await expect(connect(other)).rejects.toThrow(REFUSED);
  await key('read:*', { pair });
  expect((await (await connect(other)).run(SSH_COMMANDS[1][2])).stdout).toContain('no write access');
  await expiring.closed;
  await expect(brief.connect()).rejects.toThrow(REFUSED);
});

test('an LFS token works on any node, for LFS in one repository, until it expires or its key is revoked', async () => {
  const { box, node, key } = await withSsh({ publicUrl: 'https://git.example.com/under/' });
  const other = await watchedNode(box);
  const { id, connect } = await key('write:*');
  const { run } = await connect();
  const issue = async (direction: string) =>
    JSON.parse((await run(`git-lfs-authenticate team/project.git ${direction}`)).stdout);
  const [download, upload] = [await issue('download'), await issue('upload')];
  expect(download.href).toBe('https://git.example.com/under/team/project.git/info/lfs');
  const batch = async (headers, operation: string, repo = other.repo) =>
    (
      await fetch(`${repo}/info/lfs/objects/batch`, {
        method: 'POST',
        headers,
        body: JSON.stringify({ operation, objects: [] }),
      })
    ).status;
  const altered = { Authorization: download.header.Authorization.replace('.read.', '.admin.') };
  expect({
    download: await batch(download.header, 'download'),
    upload: await batch(upload.header, 'upload'),
    tooLittle: await batch(download.header, 'upload'),
    altered: await batch(altered, 'upload'),
    elsewhere: await batch(upload.header, 'upload', `${other.url}/team/other.git`),
    git: (await fetch(`${other.repo}/info/refs?service=git-upload-pack`, { headers: upload.header })).status,
  }).toEqual({ download: 200, upload: 200, tooLittle: 403, altered: 401, elsewhere: 403, git: 403 });

  // The token has the highest scope, and its key does not allow that.
  const post = (path: string, headers, body) =>
    fetch(`${other.repo}/info/lfs/${path}`, { method: 'POST', headers, body: JSON.stringify(body) });
  const owner = await (await key('write:*', { name: 'Owner' })).connect();
  const { header } = JSON.parse((await owner.run('git-lfs-authenticate team/project.git upload')).stdout);
  const { lock } = await (await post('locks', header, { path: 'file' })).json();
  expect((await post(`locks/${lock.id}/unlock`, upload.header, { force: true })).status).toBe(403);

  const later = vi.spyOn(Date, 'now').mockReturnValue(Date.now() + 7 * 3600_000);
  onTestFinished(() => later.mockRestore());
  expect(await batch(download.header, 'download')).toBe(401);
  later.mockRestore();
  await revokeKey(node.folder.meta, id);
  await expect.poll(() => batch(download.header, 'download')).toBe(401);
});

test('a path of the cache is refused, so that no hosted repository hides below it', async () => {
  const upstreams = [{ name: 'host', url: 'http://127.0.0.1:9' }];
  const { box, node } = await withSsh({ cache: { ...DEFAULT_CACHE_SETTINGS, upstreams } });
  const { stdout } = await (await sshConnect(box, node)).run("git-receive-pack '/host/a.git'");
  expect(stdout).toContain(`use ${node.url}/host/a.git`);
});
