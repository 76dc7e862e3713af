import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { TestAgent } from '../support/agent.ts';
import { startNodeProcess } from '../support/node-process.ts';
import { sandbox } from '../support/sandbox.ts';
import { plainHost } from '../support/upstream.ts';
import { withEditor } from './harness/index.ts';

test("a configured cache is offered once, to a new and to a prefetched repository, and gets the host's login", async () => {
  const { box, host, agent, editor } = await withEditor(async () => {
    const box = sandbox();
    return { box, host: await plainHost(box), agent: new TestAgent(box) };
  });
  const { origin, host: hostName } = new URL(host.url);
  const node = await startNodeProcess(box, '--upstream', `h=${origin}`);
  // The editor starts an agent that shares its Git configuration.
  await (await agent.client()).stopAgent();
  const path = join(editor.root, '.gitconfig');
  const before = readFileSync(path, 'utf8');
  onTestFinished(() => writeFileSync(path, before));
  host.password = 'secret';
  const url = host.url.replace('//', '//me:secret@');
  for (const name of ['old', 'new']) await box.git('.', 'clone', '-q', url, name);

  editor.open(box.path('old'));
  await editor.notification('Download new commits of old').getByRole('button', { name: 'Prefetch' }).click();
  const sync = await editor.view('Sync');
  await sync.shows('old, Watching');
  editor.settings({
    'gitDht.caches': { [origin]: `${node.url}/h` },
    'gitDht.lfs.prefetch': true,
    'gitDht.lfs.limit': 5,
  });
  const disclosure = `The cache gets to see your login for ${hostName}`;
  const first = editor.notification('Prefetch old through the cache');
  expect(await first.innerText()).toContain(disclosure);
  expect(readFileSync(path, 'utf8')).toMatch(/prefetchLfs = true\s+prefetchLfsLimit = 5m/);
  editor.open(box.path('old'), box.path('new'));
  const second = editor.notification(/Download new commits of new .* through the cache/);
  expect(await second.innerText()).toContain(disclosure);
  await second.getByRole('button', { name: 'Use Cache' }).click();
  await first.getByRole('button', { name: 'Use Cache' }).click();
  for (const name of ['old', 'new']) {
    await sync.shows(`${name}, Live`);
    expect((await agent.remote(name)).via).toBe(`${node.url}/h/project.git`);
  }
  // The editor keeps a progress notification on screen for a moment after its work has ended.
  await expect.poll(() => editor.notification('Connecting to the cache').count()).toBe(0);
  expect(await editor.notifications()).toEqual([]);

  editor.settings();
  await expect.poll(() => readFileSync(path, 'utf8')).toBe(before);
});
