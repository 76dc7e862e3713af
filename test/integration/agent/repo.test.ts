import { expect, test } from 'vitest';
import { project } from './project.ts';

test('repositories are created, listed, renamed, protected and deleted', async () => {
  const { box, node, agent, url } = await project();
  const repo = (...args: string[]) => agent.dht('.', 'repo', ...args);
  const names = async (path = '') =>
    JSON.parse(await repo('list', '--json', node.url + path)).repositories.map(({ name }) => name);
  await repo('create', '--object-format', 'sha256', node.repo('team2/empty'));
  expect(JSON.parse(await repo('list', '--json', `${node.url}/team2`)).repositories).toMatchObject([
    { objectFormat: 'sha256' },
  ]);
  expect([await names(), await names('/team')]).toEqual([['team/project', 'team2/empty'], ['team/project']]);

  expect(await repo('protect', url, 'main', 'refs/tags/*')).toBe('refs/heads/main\nrefs/tags/*');
  await box.git('source', 'commit', '-q', '--amend', '-m', 'other');
  expect((await box.tryGit('source', ['push', '-f', 'origin', 'main'])).stderr).toContain(
    'the ref is protected',
  );
  expect(await repo('unprotect', url, 'main')).toBe('refs/tags/*');

  expect(await repo('rename', url, 'team/renamed.git')).toContain(node.repo('team/renamed'));
  await repo('delete', '--yes', node.repo('team2/empty'));
  expect(await repo('list', node.url)).toMatch(/^\S+\/team\/renamed.git {2}\d+ bytes$/);
  // None of that has needed the agent.
  expect((await agent.tryDht('.', 'agent', 'status')).status).toBe(1);
});

test('mistakes are refused with their cause, and change nothing', async () => {
  const { box, node, agent, url } = await project();
  const before = await box.git('.', 'ls-remote', url);
  const cases = [
    [['create', url], 'already'],
    [['create', node.url], 'names no repository'],
    [['create', '--object-format', 'md5', node.repo('new')], 'use sha1 or sha256'],
    [['rename', url, '../up'], 'is not a repository path'],
    [['rename', node.repo('absent'), 'x'], 'there is no repository absent'],
    [['delete', url], 'add --yes'],
    [['delete', '--yes', 'origin'], 'is not a cluster URL'],
    [['protect', url, 'a b'], 'is not a ref pattern'],
    [['unprotect', url, 'main'], 'is not a protected pattern'],
  ];
  for (const [args, message] of cases) {
    expect(await agent.tryDht('source', 'repo', ...args)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining(message),
    });
  }
  expect(await box.git('.', 'ls-remote', url)).toBe(before);
});
