import { describe, expect, test } from 'vitest';
import { TestAgent } from '../support/agent.ts';
import { NodeProcess } from '../support/node-process.ts';
import { startRegions } from '../support/regions.ts';
import { sandbox } from '../support/sandbox.ts';
import { CURRENT, RELEASES } from './releases.ts';

describe.each(RELEASES)('the release $name', (release) => {
  test('as the agent uses a replica like any cluster, also with the nodes that the current agent has saved', async () => {
    const box = sandbox();
    const { eu, us } = await startRegions(box, { eu: [], us: [] });
    const agent = new TestAgent(box);
    await box.git('.', 'init', '-q', 'source');
    await box.commit('source', {});
    await box.git('source', 'push', '-q', eu.repo(), 'main');
    await agent.dht('.', 'health', us.repo());
    await agent.dht('.', 'agent', 'stop');

    release.putOnPath(box);
    await agent.dht('.', 'clone', us.repo(), 'work');
    const id = await box.commit('source', {});
    await agent.dht('source', 'push', '-q', us.repo(), 'main');
    await agent.reaches('work', id);
    expect(await box.git('.', 'ls-remote', eu.repo(), 'main')).toContain(id);
    const [{ nodes }] = (await agent.call('health', { url: us.repo() })).repositories;
    expect(nodes.map(({ region }) => region)).toEqual(['us']);
  });

  test('as the node refuses repo place with the way out', async () => {
    const box = sandbox();
    const node = await release.serve(new NodeProcess(box));
    await expect(CURRENT.run(box, 'git-dht', 'repo', 'place', node.repo())).rejects.toThrow(/upgrade/);
  });
});
