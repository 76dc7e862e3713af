// Pushes, LFS uploads and locks through the cache and through a mirror, and the move away from the host.
import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { basicAuthorization, type Login } from '../support/gitea.ts';
import { noise } from '../support/noise.ts';
import { Sandbox } from '../support/sandbox.ts';
import { LFS_ATTRIBUTES, machine, startHost, type Host } from './host.ts';

const box = new Sandbox();
let host: Host;
let writer: Login;

const large = (name: string) => noise(name, 100_000);
const dht = (args: string[], input?: string) => host.author.gitBytes('.', ['dht', ...args], { input });

beforeAll(async () => {
  host = await startHost(box);
  box.defer(() => dht(['agent', 'stop']));
  writer = await host.gitea.addUser('writer');
});
afterAll(() => box.dispose());

/** The mirror reads with the administrator's token, which a push must not use. */
async function mirrorOf(name: string) {
  const url = host.node.repo(`mirrors/${name}`);
  const { user, secret } = host.gitea.admin;
  await dht(
    ['repo', 'mirror', url, `${host.url}/team/${name}.git`, '--user', user, '--password-stdin'],
    secret,
  );
  return url;
}

test.concurrent.for(['cache', 'mirror'])(
  'writes through a %s reach the host as their user',
  async (name, { expect }) => {
    const api = (method: string, path: string, body?: object) =>
      host.gitea.api(method, `repos/team/${name}/${path}`, body);
    await host.addRepository(name, writer);
    const first = await host.push(name, { ...LFS_ATTRIBUTES, README: 'hello\n' });
    await api('POST', 'branch_protections', { rule_name: 'main' });
    // Only this user may push to `topic`, so the push shows whose credentials the host got.
    await api('POST', 'branch_protections', {
      rule_name: 'topic',
      enable_push: true,
      enable_push_whitelist: true,
      push_whitelist_usernames: [writer.user],
    });
    const url = name === 'cache' ? `${host.cache}/team/${name}.git` : await mirrorOf(name);
    const own = machine(box);
    await own.git(
      '.',
      'config',
      '--global',
      'credential.helper',
      `!f() { echo username=${writer.user}; echo password=${writer.secret}; }; f`,
    );
    await own.git('.', 'clone', '-q', url, 'work');
    await own.git('work', 'lfs', 'install', '--local');

    const commit = await own.commit('work', { 'model.bin': large(name) });
    await own.git('work', 'push', '-q', 'origin', 'HEAD:topic');
    expect(await own.git('work', 'ls-remote', 'origin', 'topic')).toBe(`${commit}\trefs/heads/topic`);
    const atHost = (path: string) =>
      fetch(`${host.gitea.url}/${path}`, {
        headers: {
          authorization: basicAuthorization(host.gitea.admin),
          accept: 'application/vnd.git-lfs+json',
        },
      });
    const stored = await atHost(`api/v1/repos/team/${name}/media/model.bin?ref=${commit}`);
    expect(Buffer.from(await stored.arrayBuffer()).equals(large(name))).toBe(true);

    const locks = async () => (await (await atHost(`team/${name}.git/info/lfs/locks`)).json()).locks;
    await own.git('work', 'lfs', 'lock', 'model.bin');
    expect(await locks()).toMatchObject([{ path: 'model.bin', owner: { name: writer.user } }]);
    expect(await own.git('work', 'lfs', 'locks')).toMatch(/^model\.bin\s+writer\s/);
    await own.git('work', 'lfs', 'unlock', 'model.bin');
    expect(await locks()).toEqual([]);

    const refused = await own.tryGit('work', ['push', '--no-verify', 'origin', 'HEAD:main']);
    expect(refused.status).toBe(1);
    expect(refused.stderr).toContain('Not allowed to push to protected branch main');
    expect(refused.stderr).toContain('[remote rejected] HEAD -> main (pre-receive hook declined)');
    expect(await own.git('work', 'ls-remote', 'origin', 'main')).toBe(`${first}\trefs/heads/main`);
  },
);

// This is the last test, because it stops the host.
test('a mirror gets LFS files on demand, and has them all once it is stopped', async () => {
  await host.addRepository('moved');
  const old = await host.author.commit('moved', { ...LFS_ATTRIBUTES, 'model.bin': large('old') });
  await host.push('moved', { 'model.bin': large('new') });
  await host.author.commit('moved', { 'model.bin': large('side') });
  await host.author.git('moved', 'push', '-q', 'origin', 'HEAD:refs/heads/side');
  const url = await mirrorOf('moved');
  const own = machine(box);
  const holds = (folder: string, name: string) =>
    readFileSync(own.path(folder, 'model.bin')).equals(large(name));

  expect(host.downloads('lfs', 'moved')).toBe(0);
  for (const folder of ['first', 'second']) {
    await own.git('.', 'clone', '-q', url, folder);
    expect([holds(folder, 'new'), host.downloads('lfs', 'moved')]).toEqual([true, 1]);
  }

  await dht(['repo', 'mirror', '--stop', url]);
  await host.gitea.stop();
  await own.git('.', 'clone', '-q', url, 'later');
  for (const [name, revision] of Object.entries({ new: 'main', side: 'side', old })) {
    await own.git('later', 'checkout', '-q', revision);
    expect(holds('later', name), name).toBe(true);
  }
});
