import { join } from 'node:path';
import { expect, test } from 'vitest';
import { AgentClient } from '../../../agent/client/index.ts';
import { DemoProcess } from '../../support/demo-process.ts';
import { DIST, sandbox } from '../../support/sandbox.ts';

const script = (name: string) => join(DIST, '../scripts', name);

test('--regions 3 starts a federation with delays, suggests steps that work, and leaves nothing', async () => {
  const box = sandbox();
  await box.git('.', 'init', '-q', 'project');
  await box.commit('project', { file: 'text' });
  const demo = new DemoProcess(box, '.', [
    process.execPath,
    script('demo/main.js'),
    '--regions',
    '3',
    'project',
  ]);
  await demo.ready();
  const agent = (await AgentClient.join({ home: box.path(demo.clone, '../agent') }))!;
  const health = async () => (await agent.call('health', {})).repositories[0];
  const roles = async () =>
    (await health()).placement?.regions.map(({ region, role }) => `${region} ${role}`);

  await expect.poll(roles).toEqual(['america replica', 'asia replica', 'europe home']);
  await expect.poll(async () => (await health()).path).toMatchObject({ region: 'america', home: 'europe' });
  // A timer may fire a millisecond early.
  await expect
    .poll(async () => (await health()).placement!.links.map(({ latencyMs }) => latencyMs > 78))
    .toEqual([true, true, true]);

  const { stdout } = await demo.followSteps();
  expect(stdout).toContain('in america');
  expect(await box.git(demo.clone, 'show', 'HEAD:git-dht-demo.txt')).toBe('hello');
  await demo.printed(/The region america has stopped/);
  await expect.poll(roles).toEqual(['america unknown', 'asia home', 'europe replica']);
  demo.pressEnter();
  await demo.printed(/The region america is running again/);
  await expect.poll(roles).toEqual(['america replica', 'asia home', 'europe replica']);

  agent.close();
  demo.signal('SIGINT');
  expect(await demo.status).toBe(0);
  await demo.expectNothingLeft();
  expect(demo.output.match(/has stopped|error/g)).toEqual(['has stopped']);
});

test('wrong arguments are explained', async () => {
  const box = sandbox();
  const range = '--regions takes a number from 2 to 6';
  for (const [args, reason, env] of [
    ...['1', '7', '-3', '2.5', '0x3', 'three', ''].map((n) => [['--regions', n], `${range}, not "${n}"`]),
    [['--regions'], `${range};`],
    [['--region=3'], 'unknown option --region'],
    [['3'], 'write "--" first: npm start -- --regions 3', { npm_config_regions: 'true' }],
  ]) {
    // Were this `start.js`, a wrong argument that it accepted would rebuild the files that other tests run.
    const result = await box.run('.', process.execPath, [script('demo/arguments.js'), ...args], { env });
    expect([result.status, result.stderr]).toEqual([2, expect.stringContaining(`error: ${reason}`)]);
  }
});
