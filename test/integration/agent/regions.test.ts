// The built agent and command line, on a federation of real nodes.
import { expect, test } from 'vitest';
import { TestAgent } from '../../support/agent.ts';
import { NodeProcess } from '../../support/node-process.ts';
import { startRegions } from '../../support/regions.ts';
import { sandbox } from '../../support/sandbox.ts';
import { Valve } from '../../support/valve.ts';

/** The repository's home is eu. The agent reaches eu through a valve that adds `delayMs`, and us directly. */
async function setUp(delayMs: number, usFlags: string[] = []) {
  const box = sandbox();
  const valve = await new Valve().start(box, 'http://127.0.0.1/team/project.git');
  const { us, eu } = await startRegions(box, { us: usFlags, eu: ['--advertise', new URL(valve.url).origin] });
  Object.assign(valve, { port: Number(new URL(eu.url).port), delayMs });
  await box.git('.', 'init', '-q', 'source');
  async function push(node: NodeProcess) {
    const id = await box.commit('source', {});
    await box.git('source', 'push', '-q', node.repo(), 'main');
    return id;
  }
  const agent = new TestAgent(box);
  const { url } = valve;
  const health = async () => (await agent.call('health', { url })).repositories[0];
  return { box, agent, us, eu, url, push, health, first: await push(eu) };
}

test('given a far URL the agent makes a near replica, uses it, says when it is stale, and follows a forced move', async () => {
  const { box, agent, us, eu, url, push, health } = await setUp(100, ['--replica-stale-seconds', '600']);
  await agent.dht('.', 'clone', url, 'work');
  await expect.poll(async () => (await health()).path).toMatchObject({ region: 'us', home: 'eu' });
  const last = await push(eu);
  await agent.reaches('work', last);
  const shown = await agent.dht('work', 'health');
  expect(shown).toMatch(/: healthy, at version \d+\n/);
  expect(shown).toMatch(/agent == .* ms ==> us \(replica\)\n +\+== .* ms =+> eu \(home\)\n/);
  expect(shown).toMatch(/region us: replica, version \d+, .*, root region\n/);

  await expect.poll(async () => (await health()).placement.regions[1].lag).toBe(0);
  await eu.stop('SIGKILL');
  await expect.poll(async () => (await agent.remote('work')).warnings?.[0].kind).toBe('stale');
  const outputs = await Promise.all(
    [
      ['dht', 'status'],
      ['dht', 'prefetch'],
      ['dht', 'health'],
      ['dht', 'incoming'],
      ['fetch', `dht::${url}`],
    ].map((args) => box.tryGit('work', args)),
  );
  for (const { status, stdout, stderr } of outputs) {
    expect([status, stdout + stderr]).toEqual([0, expect.stringContaining('may be stale')]);
    expect(stdout + stderr).not.toContain('up to date');
  }

  const forced = await agent.dht('work', 'repo', 'move', 'origin', 'us', '--force');
  expect(forced).toMatch(/^Promoted the replica in us to be the home of .*, at version \d+\./);
  await expect.poll(async () => (await agent.remote('work')).warnings).toBeUndefined();
  await agent.dht('.', 'agent', 'stop');
  await agent.dht('.', 'agent', 'start');
  await agent.reaches('work', await push(us));
  await agent.dht('.', 'clone', url, 'second');
  const pushed = await box.commit('second', {});
  await agent.dht('second', 'push');
  expect(await box.git('.', 'ls-remote', us.repo(), 'main')).toContain(pushed);
});

test('repo place shows, pins and unpins, and repo move changes the home', async () => {
  const { agent, us, url } = await setUp(0);
  const repo = (...args: string[]) => agent.dht('.', 'repo', ...args);
  const roles = async (...args: string[]) => {
    const { regions } = JSON.parse(await repo('place', '--json', ...args));
    return regions.map(({ region, role, pinned }) => `${region} ${role}${pinned ? ' pinned' : ''}`).join();
  };
  expect(await repo('place', us.repo())).toMatch(
    /: home in eu, not pinned\n +region eu: home, .*\n +region us: no copy/,
  );
  expect(await roles(us.repo())).toBe('eu home,us none');
  expect(await roles(url, 'us')).toBe('eu home,us replica pinned');
  expect(await repo('move', url, 'us')).toMatch(/^Moved the home of .* from eu to us, at version \d+\./);
  expect(await roles(url, '--none')).toBe('eu replica,us home');

  const refusals = {
    'either regions or --none': ['place', url, 'us', '--none'],
    "is not a region's name": ['place', url, 'us,eu'],
    mars: ['move', url, 'mars'],
    'no repository': ['place', us.repo('team/absent')],
  };
  for (const [cause, args] of Object.entries(refusals))
    expect(await agent.tryDht('.', 'repo', ...args)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining(cause),
    });
});

test('outside a federation repo place says so, and health has no regions', async () => {
  const box = sandbox();
  const [agent, node] = [new TestAgent(box), await new NodeProcess(box).start()];
  await expect(agent.call('placeRepository', { url: node.repo() })).rejects.toMatchObject({
    reason: 'not-federated',
  });
  expect((await agent.call('health', { url: node.repo() })).repositories[0]).not.toHaveProperty('placement');
});
