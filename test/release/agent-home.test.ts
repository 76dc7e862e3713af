import { readdirSync, statSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { freePort } from '../cluster/servers.ts';
import { TestAgent } from '../support/agent.ts';
import { NodeProcess } from '../support/node-process.ts';
import { noise } from '../support/noise.ts';
import { sandbox, type Sandbox } from '../support/sandbox.ts';
import { plainHost } from '../support/upstream.ts';
import { CURRENT, RELEASES } from './releases.ts';

async function upgrade(box: Sandbox, agent: TestAgent) {
  await agent.dht('.', 'agent', 'stop');
  CURRENT.putOnPath(box);
}

describe.each(RELEASES)("the agent's home of the release $name", (release) => {
  test('keeps its registrations, settings, cached packs, observed history and last exchange', async () => {
    const box = sandbox();
    release.putOnPath(box);
    const node = await release.serve(new NodeProcess(box, undefined, ['--mirror-protocols', 'http']));
    const agent = new TestAgent(box);
    const host = await plainHost(box);
    const url = node.repo();
    const push = async (files = {}) => {
      const id = await host.push(files);
      await box.git('source', 'push', '-q', '--force', url, 'main');
      return id;
    };
    await push({ large: noise('large', 1_500_000) });

    await agent.dht('.', 'clone', url, 'subscribed');
    await agent.dht('subscribed', 'branches', 'main', '!old/*');
    await agent.dht('.', 'clone', host.url, 'polled');
    await box.git('.', 'clone', '-q', host.url, 'mirrored');
    await agent.dht('.', 'repo', 'mirror', node.repo('team/mirror'), host.url);
    await agent.dht('mirrored', 'register', '--via', node.repo('team/mirror'));
    const [pack] = (await agent.call('packs', { url })).repositories[0].packs;
    await agent.dht('.', 'packs', 'pin', pack.id);
    await agent.dht('.', 'packs', 'limit', '300m');
    await agent.reaches('subscribed', await push({ file: 'first' }));
    await agent.dht('polled', 'prefetch');
    await box.git('source', 'reset', '-q', '--hard', 'HEAD~');
    await host.push({ file: 'second' }, '+main');
    const repositories = ['subscribed', 'polled', 'mirrored'];
    for (const repository of repositories) {
      await agent.dht(repository, 'pause');
      await agent.dht(repository, 'prefetch');
    }
    await agent.dht('mirrored', 'resume');

    async function describeHome() {
      const json = async (cwd: string, ...args: string[]) =>
        JSON.parse(await agent.dht(cwd, ...args, '--json'));
      const statuses = (await json('.', 'status')).repositories;
      return {
        registrations: statuses.map(({ gitDir, paused, branches }) => ({ gitDir, paused, branches })),
        lastSuccess: (await agent.remote('subscribed')).lastSuccess,
        cache: await json('.', 'packs', url),
        ownPacks: (await json('polled', 'packs')).repositories[0].local,
        observed: await json('polled', 'history'),
        explanation: await json('subscribed', 'explain'),
      };
    }
    const before = await describeHome();
    expect(before).toMatchObject({
      registrations: expect.arrayContaining([expect.objectContaining({ branches: ['main', '!old/*'] })]),
      lastSuccess: expect.any(Number),
      cache: { cache: { limit: 300 * 2 ** 20 }, repositories: [{ packs: [{ pinned: true }] }] },
      ownPacks: expect.arrayContaining([expect.objectContaining({ prefetched: true })]),
      observed: { observed: true, updates: [{ kind: 'forced' }, { kind: 'advanced' }] },
      explanation: { exchange: { origin: 'prefetch' } },
    });
    await upgrade(box, agent);
    expect(await describeHome()).toMatchObject(before);

    // A clone that is made from the cache has a hard link to the pack there.
    const packFiles = (repository: string) =>
      readdirSync(box.path(repository, '.git/objects/pack'))
        .filter((file) => file.endsWith('.pack'))
        .map((file) => statSync(box.path(repository, '.git/objects/pack', file)).ino);
    await agent.dht('.', 'clone', url, 'second');
    expect(packFiles('second').filter((inode) => packFiles('subscribed').includes(inode))).toHaveLength(1);

    const id = await push({ file: 'third' });
    await agent.dht('.', 'repo', 'mirror', node.repo('team/mirror'), host.url);
    for (const repository of ['subscribed', 'polled']) await agent.dht(repository, 'resume');
    await agent.dht('polled', 'prefetch');
    for (const repository of repositories) await agent.reaches(repository, id);
    expect(await agent.remote('mirrored')).toMatchObject({ via: node.repo('team/mirror') });
    expect((await describeHome()).observed.updates).toMatchObject([
      { newId: id },
      ...before.observed.updates,
    ]);
    for (const repository of [...repositories, 'second']) await box.git(repository, 'fsck', '--full');
  });

  // Each agent also has to verify the identity of a node of the other version.
  test.each([release, CURRENT])("leads to a node of $name while the URL's host is down", async (build) => {
    const box = sandbox();
    release.putOnPath(box);
    const entry = await build.serve(new NodeProcess(box));
    const address = `http://127.0.0.1:${await freePort()}`;
    const other = Object.assign(new NodeProcess(box, entry.data, ['--advertise', address]), { url: address });
    await build.serve(other);
    const agent = new TestAgent(box);
    await box.git('.', 'init', '-q', 'source');
    const push = async () => {
      const id = await box.commit('source', {});
      await box.git('source', 'push', '-q', other.repo(), 'main');
      return id;
    };
    await push();
    await agent.dht('.', 'clone', entry.repo(), 'work');
    const nodes = async () => (await agent.call('health', { url: entry.repo() })).repositories[0].nodes;
    await expect.poll(nodes).toContainEqual(expect.objectContaining({ address, inUse: true }));

    await upgrade(box, agent);
    await entry.stop();
    await agent.dht('.', 'agent', 'start');
    await agent.reaches('work', await push());
  });
});
