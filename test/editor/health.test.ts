import { expect, test } from 'vitest';
import { editorProject } from './harness/index.ts';

test('the views follow a push, a node that is killed and comes back, and an agent that does', async () => {
  const { node, agent, editor, opened, push } = await editorProject();
  const health = await editor.view('Replica Health');
  await expect.poll(() => health.text()).toMatch(/once a repository is connected/);
  await opened();
  await editor.view('Replica Health');
  const healthy = (version) => [
    `work, Healthy, at version ${version}`,
    expect.stringMatching(/, Up, in use$/),
    expect.stringMatching(/^Latency, .* ms$/),
    'Lag, up to date',
    expect.stringMatching(/^Cache, .* of .*iB$/),
    'Metadata, one copy, not replicated',
    'Chunks, one copy, not replicated',
  ];
  const { version } = (await agent.call('health')).repositories[0];
  await expect.poll(() => health.rows()).toEqual(healthy(version));
  await push();
  await expect.poll(() => health.rows()).toEqual(healthy(version + 1));

  await node.stop('SIGKILL');
  await expect.poll(() => health.rows()).toEqual(['work, Down', `${new URL(node.url).host}, Down`]);
  await expect.poll(() => health.text()).toMatch(/The node is down or out of reach/);
  const packs = await editor.view('Cached Packs', { keepOthers: true });
  await packs.row('The cluster did not list its packs').waitFor();
  await node.start();
  await packs.row(/^Pack /).waitFor();
  await editor.view('Replica Health');
  await expect.poll(() => health.rows()).toEqual(healthy(version + 1));
  await expect.poll(() => health.text()).not.toMatch(/is down/);

  await agent.dht('.', 'agent', 'stop');
  await expect.poll(() => health.text()).toMatch(/The agent is not running/);
  await health.button('Start Agent');
  await expect.poll(() => health.rows()).toEqual(healthy(version + 1));
  await health.button('Measure Now');
  await push();
  await expect.poll(() => health.rows()).toEqual(healthy(version + 2));
  await health.expand('Chunks');
  await expect
    .poll(async () => (await health.rows()).slice(-2))
    .toEqual(['Engine, files', expect.stringMatching(/^Read, .* ms$/)]);
});
