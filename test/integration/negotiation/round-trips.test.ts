import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { TestAgent } from '../../support/agent.ts';
import { startNodeProcess } from '../../support/node-process.ts';
import { sandbox } from '../../support/sandbox.ts';

test('git dht push lists refs first only where old ones could mislead git', async () => {
  const box = sandbox();
  const node = await startNodeProcess(box, '--audit-log', box.path('audit'));
  const agent = new TestAgent(box);
  await agent.dht('.', 'repo', 'create', node.repo());
  await agent.dht('.', 'clone', node.repo(), 'work');
  await expect.poll(async () => (await agent.remote('work')).state).toBe('live');
  const operations = () =>
    readFileSync(box.path('audit'), 'utf8')
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line).operation);
  const requests = async (...args: string[]) => {
    const before = operations().length;
    await agent.dht('work', 'push', ...args);
    await agent.reaches('work', await box.git('work', 'rev-parse', 'HEAD'));
    return operations().slice(before).join();
  };
  const fresh = (...args: string[]) => box.commit('work', {}).then(() => requests(...args));

  await fresh('-u', 'origin', 'main');
  expect([await fresh(), await fresh('-q', 'origin', 'HEAD:main')]).toEqual(['push', 'push']);
  expect([await requests(), await requests('origin', 'main:copy')]).toEqual(['refs', 'refs,push']);
  for (const args of [['--force-with-lease'], ['origin', '+main'], ['--all']])
    expect(await fresh(...args)).toBe('refs,push');
  await box.git('work', 'config', 'push.followTags', 'true');
  expect(await fresh()).toBe('refs,push');
});
