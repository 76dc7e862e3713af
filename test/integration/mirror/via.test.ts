import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { eraseCredentials } from '../../../agent/client/index.ts';
import { FaultyNode } from '../../support/agent-faulty-node.ts';
import { TestAgent } from '../../support/agent.ts';
import { sandbox } from '../../support/sandbox.ts';
import { HOSTED, plainHost } from '../../support/upstream.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { fetchWithoutPack } from './fixtures.ts';

test('a clone of an HTTP host is prefetched through its mirror, until it is unregistered', async () => {
  const box = sandbox();
  const [host, node, agent] = [await plainHost(box), await watchedNode(box), new TestAgent(box)];
  const sync = () => agent.call('mirrorRepository', { url: node.repo, upstream: host.url });
  await box.git('.', 'clone', '-q', host.url, 'work');
  const config = () => readFileSync(box.path('work/.git/config'), 'utf8');
  const before = config();
  const register = (params) =>
    agent.call('registerVia', { path: box.path('work'), via: node.repo, ...params });
  await expect(register({})).rejects.toThrow('git dht repo mirror');
  await sync();
  await expect(register({ via: host.url })).rejects.toThrow('not a Git DHT cluster');
  await expect(register({ via: '--unset' })).rejects.toThrow('not a cluster URL');
  await expect(register({ remote: 'other' })).rejects.toThrow('one of: origin');
  expect([config(), (await agent.call('status')).repositories]).toEqual([before, []]);

  const { stdout, stderr } = await agent.tryDht('work', 'register', '--via', node.repo);
  expect([stdout, stderr]).toEqual([expect.stringContaining(`via ${node.repo}`), '']);
  expect(await agent.remote('work')).toMatchObject({ url: host.url, via: node.repo, state: 'live' });
  await box.commit('source', { a: '1' });
  await box.git('source', 'tag', '-am', 'release', 'v1');
  const id = await host.push({ a: '2' }, 'main', 'v1');
  await sync();
  await agent.reaches('work', id);
  await fetchWithoutPack(box);
  expect(await box.git('work', 'describe', 'origin/main')).toMatch(/^v1-1-/);

  const path = box.path('work');
  expect((await agent.call('health', { path })).repositories).toMatchObject([
    { mirror: { upstream: host.url } },
  ]);
  expect((await agent.call('packs', { path })).repositories).toMatchObject([{ url: node.repo }]);
  expect(await agent.dht('work', 'history', 'main')).toContain(id.slice(0, 7));

  await box.git('work', 'merge', '-q');
  const mine = await box.commit('work', { mine: '1' });
  const pushed = await box.tryGit('work', ['dht', 'push'], { env: { GIT_TRACE: '1' } });
  expect(pushed.stderr).toContain('remote-http');
  expect(pushed.stderr).not.toContain('remote-dht');
  expect(await box.git(HOSTED, 'rev-parse', 'main')).toBe(mine);

  await box.git('work', 'config', 'credential.helper', `store --file='${box.path('credentials')}'`);
  for (const url of [host.url, node.repo])
    await box.gitBytes('work', ['credential', 'approve'], {
      input: `url=${url}\nusername=me\npassword=x\n\n`,
    });
  await eraseCredentials(path, 'origin');
  expect(readFileSync(box.path('credentials'), 'utf8').match(/\d+$/gm)).toEqual([new URL(host.url).port]);
  await box.git('work', 'config', '--remove-section', 'credential');

  await box.git('work', 'remote', 'add', 'other', host.url.replace('project', 'other'));
  expect((await register({ remote: 'other' })).warning).toContain(`follows ${host.url}, but other is`);
  await box.git('work', 'remote', 'remove', 'other');
  await agent.dht('work', 'unregister');
  expect([config(), await agent.prefetched('work'), agent.litter('work')]).toEqual([before, {}, []]);
  for (const folder of ['journals', 'exchanges']) expect(readdirSync(`${agent.home}/${folder}`)).toEqual([]);
  await box.git('work', 'fsck', '--no-dangling');
});

test('an upstream of another form does not become a remote', async () => {
  const box = sandbox();
  await box.git('.', 'init', '-q', 'source');
  await box.commit('source', {});
  const node = Object.assign(await new FaultyNode(box, 'source').start(), { upstream: 'helper::address' });
  expect((await new TestAgent(box).tryDht('.', 'clone', node.url, 'work')).stderr).toContain(
    'warning: This is a mirror',
  );
  expect(await box.git('work', 'config', '--get-regexp', 'url|dhtvia')).toBe(`remote.origin.url ${node.url}`);
});

test.each([[[]], [['-o', 'home']]])(
  "in the clone of a mirror, a filter such as Git LFS finds the upstream as the remote's URL (%j)",
  async (flags) => {
    const box = sandbox();
    const [host, node, agent] = [await plainHost(box), await watchedNode(box), new TestAgent(box)];
    await host.push({ '.gitattributes': 'large filter=url\n', large: 'pointer' });
    await agent.call('mirrorRepository', { url: node.repo, upstream: host.url });
    const key = `remote.${flags[1] ?? 'origin'}.url`;
    host.intercept = (_, response) => response.writeHead(503).end();
    await agent.dht('.', 'clone', ...flags, '-c', `filter.url.smudge=git config ${key}`, node.repo, 'work');
    expect(readFileSync(box.path('work/large'), 'utf8')).toBe(`${host.url}\n`);
    expect(await box.git('work', 'config', '--get-all', key)).toBe(host.url);
  },
);
