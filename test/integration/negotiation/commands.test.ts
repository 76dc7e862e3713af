import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { runPush } from '../../../agent/client/index.ts';
import { DIST } from '../../support/sandbox.ts';
import { project } from '../agent/project.ts';
import { addCommits } from './client.ts';

async function commands() {
  const made = await project();
  const { box, agent, url } = made;
  const explain = async (repo: string) => JSON.parse(await agent.dht(repo, 'explain', '--json'));
  const remote = async (ref: string) => (await box.git('.', 'ls-remote', url, ref)).split('\t')[0];
  return { ...made, explain, remote };
}

test('explain shows a prefetch with its graph, tells subscribers, and outlasts idle prefetches and a restart', async () => {
  const { box, agent, first, push, registered, explain } = await commands();
  await registered();
  expect(await agent.dht('work', 'explain')).toContain('has not yet fetched');
  const local = await addCommits(box, 'work', 'topic', first, 12);
  const client = await agent.client();
  const events = [];
  client.onEvent((event) => event.type === 'exchange' && events.push(event));
  await client.call('subscribe', {});
  const inner = await box.commit('source', { other: 'file' }, 'größe \x1b[31m');
  const want = await push();
  await expect
    .poll(() => events)
    .toEqual([{ type: 'exchange', gitDir: box.path('work/.git'), kind: 'fetch' }]);

  const { exchange, graph } = await explain('work');
  expect(exchange).toMatchObject({ origin: 'prefetch', roundTrips: 1, objects: 7, filter: { skipped: 12 } });
  expect(graph.commits.slice(0, 3)).toMatchObject([
    { id: want, parents: [inner], roles: ['sent', 'want'] },
    { id: inner, subject: 'größe \x1b[31m', roles: ['sent'] },
    { id: local, roles: ['skipped'] },
  ]);
  expect(graph.commits.at(-1)).toMatchObject({ id: first, roles: ['frontier', 'have'] });
  expect(graph.more).toEqual({ sent: false, skipped: true, haves: false });
  expect(await agent.dht('work', 'explain')).toMatch(
    /^Prefetch from .*Round trips +1\n.*Strategy +frontier: 2 new commits.*12 commits skipped as local-only/s,
  );

  await agent.dht('work', 'prefetch');
  await agent.dht('.', 'agent', 'stop');
  expect((await explain('work')).exchange).toEqual(exchange);
});

test('git dht push follows git push: defaults, refusals, leases, tags, deletions and tracking refs', async () => {
  const { box, agent, url, first, push, explain, remote } = await commands();
  await box.git('.', 'clone', '-q', url, 'work');
  const config = () => box.git('work', 'config', '--local', '--get-regexp', '^(remote|url|include)');
  const before = await config();
  const mine = await box.commit('work', { mine: '1' });
  await agent.dht('work', 'push', '--dry-run');
  expect(await remote('main')).toBe(first);
  await agent.dht('work', 'push');
  expect([await remote('main'), await box.git('work', 'rev-parse', 'origin/main')]).toEqual([mine, mine]);
  expect(await explain('work')).toMatchObject({
    exchange: { kind: 'push', roundTrips: 1, objects: 3 },
    graph: { commits: [{ id: mine, roles: ['sent', 'want'] }, { id: first }] },
  });
  expect(await agent.dht('work', 'history', '--json')).toContain('test@example.com');

  const theirs = await push();
  const refused = (text: string) => ({ status: 1, stderr: expect.stringContaining(text) });
  expect(await agent.tryDht('work', 'push')).toMatchObject(refused('fetch first'));
  expect(await agent.tryDht('work', 'push', '--force-with-lease')).toMatchObject(refused('stale info'));
  expect((await agent.tryDht('work', 'push', '--atomic', 'origin', 'main', 'main:side')).status).toBe(1);
  expect([await remote('main'), await remote('side')]).toEqual([theirs, '']);
  await agent.dht('work', 'push', '--force');
  expect(await remote('main')).toBe(mine);

  await box.git('work', 'checkout', '-q', '-b', 'push');
  await box.git('work', 'tag', '-m', 'one', 'v1');
  await agent.dht('work', 'push', '-u', '--tags', '--', 'origin', 'push');
  expect(await box.git('work', 'rev-parse', '--abbrev-ref', '@{upstream}')).toBe('origin/push');
  expect(await remote('v1')).toBe(await box.git('work', 'rev-parse', 'v1'));
  await agent.dht('work', 'push', 'origin', '--delete', 'push');
  expect(await remote('push')).toBe('');
  expect(await config()).toBe(before);
  expect(readdirSync(join(agent.home, 'tmp'))).toEqual([]);
});

test('the pre-push hook sees the true URL and can refuse, and other repositories keep their transport', async () => {
  const { box, agent, url, first, remote } = await commands();
  await box.git('.', 'clone', '-q', url, 'other');
  mkdirSync(box.path('source/.git/hooks'), { recursive: true });
  const hook = '#!/bin/sh\necho "$@" $(git -C ../other config remote.origin.vcs) >../seen\nexit 1\n';
  writeFileSync(box.path('source/.git/hooks/pre-push'), hook, { mode: 0o755 });
  await box.commit('source', { new: 'file' });
  expect((await agent.tryDht('source', 'push', 'origin', 'main')).status).toBe(1);
  expect(readFileSync(box.path('seen'), 'utf8')).toBe(`origin ${url}\n`);
  expect(await remote('main')).toBe(first);
});

test('a URL, a pushurl, an alias and a worktree all lead through the agent, and a path does not', async () => {
  const { box, agent, node, url, explain } = await commands();
  await box.git('source', 'worktree', 'add', '-q', '-b', 'linked', '../tree [*]');
  await box.git('source', 'config', `url.${node.url}/.insteadOf`, 'cluster:');
  await box.git('source', 'remote', 'add', 'alias', 'cluster:team/alias.git');
  await box.git('source', 'remote', 'add', 'split', url);
  await box.git('source', 'remote', 'set-url', '--push', 'split', node.repo('team/split'));
  for (const name of ['alias', 'split', 'url']) {
    await agent.dht('tree [*]', 'push', name === 'url' ? node.repo('team/url') : name, 'main');
    expect((await explain('source')).exchange).toMatchObject({
      url: node.repo(`team/${name}`),
      roundTrips: 1,
    });
  }
  await box.git('.', 'init', '-q', '--bare', 'plain');
  await box.git('source', 'remote', 'add', 'plain', box.path('plain'));
  await agent.dht('source', 'push', 'plain', 'main');
  expect(existsSync(box.path('plain/refs/heads/main'))).toBe(true);
});

test('a push needs no git-remote-dht on PATH', async () => {
  const { box, explain, remote } = await commands();
  const id = await box.commit('source', { new: 'file' });
  const saved = process.env;
  process.env = { ...box.env, PATH: '/usr/bin:/bin' };
  const options = { cwd: box.path('source'), helperPath: join(DIST, 'bin/git-remote-dht') };
  const outcome = await runPush(['--porcelain', 'origin', 'main'], options).finally(
    () => (process.env = saved),
  );
  expect(outcome).toMatchObject({ status: 0, stdout: expect.stringContaining('refs/heads/main') });
  expect(await remote('main')).toBe(id);
  expect((await explain('source')).exchange.kind).toBe('push');
});

test("a bad URL is refused in the node's words, and a push outside a repository in git's", async () => {
  const { agent, node } = await commands();
  const url = `${node.url}/team/bad%20name.git`;
  const reason = (await (await fetch(`${url}/info/refs?service=git-upload-pack`)).text()).trim();
  expect(reason).toMatch(/name/);
  expect(await agent.tryDht('.', 'clone', url, 'work')).toMatchObject({
    status: 128,
    stderr: expect.stringContaining(`remote: ${reason}\n`),
  });
  expect((await agent.tryDht('.', 'push')).stderr).toMatch(/^error: not a git repository/);
});
