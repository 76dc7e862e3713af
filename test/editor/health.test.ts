import { expect, test } from 'vitest';
import { severalNodes } from '../integration/agent/several-nodes.ts';
import { FaultyNode } from '../support/agent-faulty-node.ts';
import { editorProject, withEditor } from './harness/index.ts';

test('the views follow a push, a node that is killed and comes back, and an agent that does', async () => {
  const { node, agent, editor, opened, push } = await editorProject();
  const health = await editor.view('Replica Health');
  await expect.poll(() => health.text()).toMatch(/once a repository is prefetched/);
  await opened();
  await editor.view('Replica Health');
  const healthy = (version) => [
    `work, Healthy, at version ${version}`,
    expect.stringMatching(/, Up, in use$/),
    expect.stringMatching(/^Latency, .* min .*, median .*, max .* ms$/),
    expect.stringMatching(/^Median, .* ms, from .* to .* ms$/),
    expect.stringMatching(/^Lag, up to date/),
    expect.stringMatching(/^Cache, .* of .*iB$/),
    'Metadata, one copy, not replicated',
    'Chunks, one copy, not replicated',
  ];
  const { version } = (await agent.call('health')).repositories[0];
  await health.shows(`work, Healthy, at version ${version}`);
  await push();
  await expect.poll(() => health.rows()).toEqual(healthy(version + 1));

  await node.stop('SIGKILL');
  await expect.poll(() => health.rows()).toEqual(['work, Down', `${new URL(node.url).host}, Down`]);
  await expect.poll(() => health.text()).toMatch(/The node is down or out of reach/);
  const packs = await editor.view('Cached Packs', { keepOthers: true });
  await packs.shows('The cluster did not list its packs');
  await node.start();
  await packs.shows(/^Pack /);
  await editor.view('Replica Health');
  await expect.poll(() => health.rows()).toEqual(healthy(version + 1));
  await expect.poll(() => health.text()).not.toMatch(/is down/);
  expect(await health.row(/^Latency, .* without an answer/).innerText()).toMatch(/[▁-█]×+[▁-█]/);

  await agent.dht('.', 'agent', 'stop');
  await expect.poll(() => health.text()).toMatch(/The agent is not running/);
  await health.button('Start Agent');
  await health.shows(`work, Healthy, at version ${version + 1}`);
  await health.button('Measure Now');
  await push();
  await expect.poll(() => health.rows()).toEqual(healthy(version + 2));
  await health.expand('Chunks');
  await expect
    .poll(async () => (await health.rows()).slice(-2))
    .toEqual(['Engine, files', expect.stringMatching(/^Read, .* ms$/)]);
  await editor.palette('Show Regions');
  await editor.webview.getByText('nothing to draw').first().waitFor();
});

test('when the node in use is killed the other takes over, and pushes still appear', async () => {
  const { box, editor, members, push, registered, strike } = await withEditor(() => severalNodes(2));
  await registered();
  editor.open(box.path('work'));
  const health = await editor.view('Replica Health');
  const rowOf = async ({ node }) =>
    (await health.rows()).find((row) => row.includes(`:${new URL(node.url).port}, `))?.replace(/^.*?, /, '');
  const states = () => Promise.all(members.map(rowOf));
  let before;
  await expect.poll(async () => (before = await states()).toSorted()).toEqual(['Up', 'Up, in use']);
  const [victim, other] = before[0] === 'Up' ? members.toReversed() : members;

  await strike(victim, 'SIGKILL');
  await expect.poll(() => Promise.all([victim, other].map(rowOf))).toEqual(['Down', 'Up, in use']);
  await health.shows('work, Degraded');
  await health.shows(/^Latency, .* ms$/);
  await expect.poll(() => health.text()).toMatch(/is down or out of reach .* The others serve/);

  await push();
  const sync = await editor.view('Sync');
  await sync.shows('origin/main, 1 commit');
  await sync.shows('work, Live');
});

test("a large cluster's report shows each node, etcd's members and Ceph's OSDs", async () => {
  const { box, agent, editor, url } = await editorProject();
  const cluster = await new FaultyNode(box, 'source').start();
  const node = { appliedVersion: 7, softwareVersion: '1.0.0', cacheBytes: 2 ** 27, cacheCapacity: 2 ** 29 };
  cluster.health = {
    cursor: { version: 7 },
    mirror: { upstream: 'https://host.example/project.git', synced: 1_700_000_000 },
    scrub: { time: 1_700_000_000, blobs: 3, bytes: 2 ** 20 },
    nodes: [
      { ...node, name: 'git-10:7400', region: 'us-east', state: 'draining' },
      { ...node, name: 'git-2:7400', region: 'eu-west', appliedVersion: 5 },
      { ...node, name: 'git-1:7400', region: 'eu-west', answering: true },
    ],
    metadata: {
      ...{ engine: 'etcd', copies: 3, latencyMs: 2, warning: 'the member etcd-3:2379 does not answer' },
      members: [
        { name: 'etcd-1:2379', role: 'leader' },
        { name: 'etcd-2:2379', role: 'follower', lag: 4 },
        { name: 'etcd-3:2379', role: 'down' },
      ],
    },
    chunks: {
      engine: 's3',
      latencyMs: 5,
      warning: 'an OSD is down',
      disks: { up: 2, total: 3, degradedObjects: 41 },
    },
  };
  await box.git('.', 'clone', '-q', url, 'work');
  await box.git('work', 'remote', 'set-url', 'origin', cluster.url);
  await agent.call('register', { path: box.path('work') });
  editor.open(box.path('work'));
  const health = await editor.view('Replica Health');
  // How many measurements there have been by now varies, and with it what is said of their range.
  const withoutRanges = (rows) =>
    rows.flatMap((row) => (row.startsWith('Median') ? [] : row.split(', min ')[0]));
  await expect
    .poll(() => health.rows().then(withoutRanges))
    .toEqual([
      'work, Degraded, at version 7',
      expect.stringMatching(/^Mirror, last in sync \d+ days ago/),
      'git-1:7400, Up, in use, eu-west',
      expect.stringMatching(/^Latency, .* ms$/),
      'Lag, up to date',
      expect.stringMatching(/^Cache, 128.* of 512.* MiB$/),
      'git-2:7400, Up, eu-west, 2 versions behind',
      'git-10:7400, Stopping, us-east',
      'Metadata, 2 of 3 members up',
      'Engine, etcd',
      'Read, 2.0 ms',
      'etcd-1:2379, leader',
      'etcd-2:2379, follower, 4 entries behind',
      'etcd-3:2379, down',
      'Chunks, 2 of 3 OSDs up, 41 copies missing',
      'Engine, s3',
      'Read, 5.0 ms',
      expect.stringMatching(/^Last scrub, no damage, .*2023/),
    ]);
});
