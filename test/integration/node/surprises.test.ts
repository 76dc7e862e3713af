// A push must not land, or have an effect, where its author does not expect it.
import { expect, test } from 'vitest';
import { createToken } from '../../../server/service/access/tokens.ts';
import { wireClient } from '../../support/wire-client.ts';
import { published } from './fixtures.ts';

async function setUp() {
  const setup = await published();
  const { box, node, client } = setup;
  const url = (name: string) => `${node.url}/${name}`;
  return {
    ...setup,
    url,
    push: (name: string, ...refspecs: string[]) =>
      box.tryGit('a', ['push', url(name), ...(refspecs.length ? refspecs : ['main'])]),
    names: async () => (await client.ask({ list: {} })).list.repositories.map(({ name }) => name),
    head: async (name: string) => (await (await wireClient(box, url(name))).refs()).HEAD,
  };
}

test('git is redirected from every old name of a repository, as far as its token reaches', async () => {
  const { box, node, client, url, push, names } = await setUp();
  await client.ask({ rename: { newName: 'team/second' } });
  await (await wireClient(box, url('team/second'))).ask({ rename: { newName: 'a/deep/third' } });
  for (const old of ['team/project.git', 'team/second']) {
    const id = await box.commit('a', {});
    expect(await push(old)).toMatchObject({
      status: 0,
      stderr: expect.stringContaining(`redirecting to ${url('a/deep/third.git')}`),
    });
    expect(await box.git('.', 'ls-remote', url('a/deep/third'), 'main')).toContain(id);
  }
  expect(await names()).toEqual(['a/deep/third']);

  const token = (grant: string) =>
    createToken(node.folder.meta, { name: 'Holder', grants: [grant], expires: 0 });
  const pushWith = async (grant: string) =>
    box.tryGit('a', ['push', node.repo.replace('//', `//x:${await token(grant)}@`), 'main:other']);
  await expect
    .poll(async () => (await pushWith('write:team/*')).stderr)
    .toContain('no write access to a/deep/third');
  expect((await pushWith('write:*')).status).toBe(0);
});

test('a near miss of a name creates no repository, among few names or many', async () => {
  const { box, url, push, names } = await setUp();
  const create = async (name: string) => (await wireClient(box, url(name))).ask({ create: {} });
  await create('Team/My_App');
  for (const others of [0, 70]) {
    for (let at = 0; at < others; at++) await create(`team/${at % 2 ? 'my-' : 'proj'}${at}`);
    const before = await names();
    for (const name of [
      'Team/Project.git',
      'team/project.git.git',
      'team/project.GIT',
      'team/project.',
      'team/project.git/info',
    ])
      expect((await push(name)).stderr, name).toContain('but there is team/project;');
    expect((await push('team/my-app')).stderr).toContain('but there is Team/My_App;');
    await expect(
      (await wireClient(box, url('TEAM/project'))).push([['refs/heads/a', '', '']]),
    ).rejects.toMatchObject({ reason: 'similar-name' });
    expect(await names()).toEqual(before);
  }
  // Such a name can still be made on purpose, and one that exists keeps working.
  await create('Team/Project');
  expect((await push('Team/Project')).status).toBe(0);
});

test('the push that creates a repository says so, and one that only deletes creates none', async () => {
  const { node, push, names } = await setUp();
  expect((await push('team/projcet')).stderr).toContain(
    'remote: This push has created the new repository team/projcet.',
  );
  expect((await push('team/projcet', 'main:other')).stderr).not.toContain('remote:');
  expect((await push('team/absent', ':refs/heads/main')).status).toBe(0);
  expect([await names(), node.logged]).toEqual([['team/projcet', 'team/project'], []]);
});

test('a protected tag never moves', async () => {
  const { box, client, push } = await setUp();
  await client.ask({ protect: { add: ['refs/tags/*'] } });
  expect((await push('team/project', 'main:refs/tags/v1')).status).toBe(0);
  await box.commit('a', {});
  for (const refspec of ['+main:refs/tags/v1', ':refs/tags/v1'])
    expect((await push('team/project', refspec)).stderr).toContain('the tag is protected');
});

test('the default branch of a created repository may be unborn, and no topic takes its place', async () => {
  const { box, url, push, head } = await setUp();
  const created = async (name: string) => {
    const client = await wireClient(box, url(name));
    await client.ask({ create: {} });
    return (branch: string, unborn = false) =>
      client.ask({ setHead: { branch: Buffer.from(`refs/heads/${branch}`), unborn } });
  };
  const setHead = await created('one');
  await setHead('trunk');
  await box.git('.', 'clone', '-q', url('one'), 'empty');
  expect(await box.git('empty', 'branch', '--show-current')).toBe('trunk');
  expect((await push('one', 'main', 'main:master')).stderr).toContain(
    'The default branch refs/heads/trunk does not exist yet',
  );
  expect(await head('one')).toBe('refs/heads/trunk');
  await expect(setHead('mian')).rejects.toThrow('--unborn');
  await expect(setHead('a..b', true)).rejects.toThrow('cannot be a branch');
  await setHead('next', true);
  expect(await head('one')).toBe('refs/heads/next');

  await created('two');
  await push('two', 'main:topic');
  expect([await head('two'), (await push('two', ':topic')).status]).toEqual(['refs/heads/main', 0]);
  await push('two', 'main:master');
  expect(await head('two')).toBe('refs/heads/master');
});

test('a token is found in each form in which people paste it, and a wrong one is not called revoked', async () => {
  const { node } = await setUp();
  const token = await createToken(node.folder.meta, { name: 'Holder', grants: ['read:*'], expires: 0 });
  const ask = async (authorization: string) => {
    const response = await fetch(`${node.repo}/info/refs?service=git-upload-pack`, {
      headers: { authorization },
    });
    return response.ok ? response.arrayBuffer().then(() => 'ok') : response.text();
  };
  const basic = (pair: string) => `Basic ${Buffer.from(pair).toString('base64')}`;
  await expect.poll(() => ask(basic('me:hunter2'))).toContain('the password is not a token');
  for (const pair of [
    `x:${token} `,
    `x: ${token}\r\n`,
    `x:"${token}"`,
    `x:\ufeff${token}`,
    `${token}:x-oauth-basic`,
    `${token}:`,
    `a:b:${token}`,
    `x:Bearer ${token}`,
  ])
    expect(await ask(basic(pair)), pair).toBe('ok');
  for (const header of [`token ${token}`, `bearer  ${token}`]) expect(await ask(header)).toBe('ok');
  expect(await ask(basic(`x:${token.slice(0, -1)}`))).toContain('cut short');
  expect(await ask(basic(`x:${token.slice(0, -8)}00000000`))).toContain('unknown or has been revoked');
});
