import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { project } from '../agent/project.ts';

test('the agent asks for the refs when a fetch begins, and a later command does not get that answer', async () => {
  const { box, node, agent, url, push } = await project();
  await box.git('.', 'clone', '-q', `dht::${url}`, 'work');
  await agent.dht('work', 'register');
  await agent.dht('work', 'prefetch');
  const listings = async () => {
    const metrics = await (await fetch(`${node.url}/-/metrics`)).text();
    return Number(/^git_dht_requests_total\{operation="refs".*\} (\d+)$/m.exec(metrics)![1]);
  };

  // Only Linux has the watch. This is git's first step, without the helper that would follow it.
  const expected = (await listings()) + (process.platform === 'linux' ? 1 : 0);
  writeFileSync(box.path('work/.git/FETCH_HEAD'), '');
  await expect.poll(listings).toBe(expected);
  const pushed = await push();
  expect(await box.git('work', 'ls-remote', 'origin', 'main')).toContain(pushed);

  for (let fetches = 0; fetches < 3; fetches++) {
    const id = await push();
    await box.git('work', 'fetch', '-q');
    expect(await box.git('work', 'rev-parse', 'origin/main')).toBe(id);
  }
});
