import { expect, test } from 'vitest';
import { TestAgent } from '../support/agent.ts';
import { startNodeProcess } from '../support/node-process.ts';
import { sandbox } from '../support/sandbox.ts';
import { plainHost } from '../support/upstream.ts';
import { withEditor } from './harness/index.ts';

async function mirrorParts() {
  const box = sandbox();
  const [host, node] = await Promise.all([
    plainHost(box),
    startNodeProcess(box, '--mirror-protocols', 'http'),
  ]);
  return { box, host, node, agent: new TestAgent(box) };
}

test('Create Mirror asks for the token that the upstream wants, and prefetches through the mirror', async () => {
  const { box, agent, editor, host, node } = await withEditor(mirrorParts);
  await box.git('.', 'clone', '-q', host.url, 'work');
  await host.push({ a: '1' });
  host.password = 'p@ss/word';
  editor.open(box.path('work'));
  const sync = await editor.view('Sync');
  await expect.poll(() => sync.text()).not.toContain('Clone from Cluster');

  await editor.palette('Create Mirror');
  await editor.answer('repository to follow', host.url);
  await editor.answer('The URL of the new mirror', node.repo());
  await editor.page.locator('.quick-input-widget input[type=password]').waitFor();
  await editor.answer('A token for', host.password);
  await editor.notification(`mirrors ${host.url}`).getByRole('button', { name: 'Prefetch work' }).click();
  await sync.shows('origin/main, 1 commit');
  expect(await agent.remote('work')).toMatchObject({ url: host.url, via: node.repo() });
});

test('a clone joins a mirror; Sync says when that is down, and goes on showing what is pushed to the host', async () => {
  const { box, agent, editor, host, node } = await withEditor(mirrorParts);
  await box.git('.', 'clone', '-q', host.url, 'work');
  await agent.dht('work', 'repo', 'mirror', node.repo(), host.url);
  editor.open(box.path('work'));
  await editor.notification('Download new commits').getByRole('button', { name: 'No', exact: true }).click();
  await editor.palette('Prefetch Through Mirror');
  await editor.answer('The URL of the mirror', node.repo('team/absent'));
  await editor.notification(/There is no mirror at .* use Create Mirror/).waitFor();
  await editor.palette('Prefetch Through Mirror');
  await editor.answer('The URL of the mirror', node.repo());
  const sync = await editor.view('Sync');
  await sync.shows('work, Live');
  expect(await agent.remote('work')).toMatchObject({ url: host.url, via: node.repo() });

  await host.push({ a: '1' });
  await node.stop();
  await sync.shows('origin/main, 1 commit');
  await expect.poll(() => sync.text()).toContain('The mirror is down');
});
