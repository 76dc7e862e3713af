import { expect, test } from 'vitest';
import { MIB, packedProject } from './packed-project.ts';
import { project } from './project.ts';

test('it lists, downloads, pins and evicts a pack', async () => {
  const { box, node, agent, url, clone } = await packedProject();
  await box.git('source', 'remote', 'add', 'origin', url);
  const list = async () => JSON.parse(await agent.dht('source', 'packs', '--json'));
  const objects = (await box.git('source', 'rev-list', '--all', '--objects')).split('\n').length;
  const [pack] = (await list()).repositories[0].packs;
  expect(pack).toMatchObject({ objects, tips: 2, cluster: 'current', local: 'absent', localBytes: 0 });
  expect(pack.chunks).toBeGreaterThan(1);
  expect(await agent.dht('source', 'packs')).toMatch(
    /2\.0 MiB, \d+ objects, \d+ deltas?, \d chunks, 2 tips, made .*\n +not on this machine; serves clones/,
  );
  expect((await agent.tryDht('.', 'packs', 'pin', pack.id)).stderr).toMatch(/this machine has no pack/);

  expect((await agent.tryDht('source', 'packs', 'download', '--progress')).stderr).toMatch(
    /Receiving objects: 100%/,
  );
  expect(await clone('clone')).toBeLessThan(20_000);
  await agent.dht('.', 'packs', 'pin', pack.id.slice(0, 4));
  await agent.kill();
  expect((await agent.tryDht('.', 'packs', 'evict', pack.id)).stderr).toMatch(/pinned; unpin it first/);
  expect(await agent.dht('.', 'packs', 'evict', '--all')).toBe('Evicted 0 packs, 0 bytes.');

  await node.stop();
  expect((await list()).repositories).toMatchObject([
    {
      problem: expect.stringMatching(/cannot reach/),
      reason: 'unreachable',
      data: { url },
      packs: [{ localBytes: pack.bytes, pinned: true, cluster: 'unknown' }],
    },
  ]);
  await agent.dht('.', 'packs', 'unpin', pack.id);
  expect(await agent.dht('.', 'packs', 'evict', '--all')).toBe('Evicted 1 pack, 2.0 MiB.');
  expect((await list()).cache.bytes).toBe(0);
});

test('the cache keeps within its limit: the least recently used goes, and a pinned pack never', async () => {
  const { node, agent, mirror } = await packedProject(1);
  for (const name of 'abc') await mirror(`team/${name}`);
  const download = (name, ...flags) =>
    agent.tryDht('.', 'packs', 'download', ...flags, node.repo(`team/${name}`));
  const kept = async () =>
    (await agent.call('packs')).others
      .map(({ url }) => url.at(-5))
      .sort()
      .join('');
  await agent.dht('.', 'packs', 'limit', '2.5m');
  await agent.kill();
  expect(await agent.call('packCache')).toEqual({ bytes: 0, limit: 2.5 * MIB });

  for (const name of 'abac') await download(name);
  expect(await kept()).toBe('ac');
  await download('a', '--pin');
  await download('c');
  await download('b', '--pin');
  expect(await kept()).toBe('ab');
  expect((await download('c')).stderr).toMatch(/does not fit .* pinned .*git dht packs limit/);
  await agent.dht('.', 'packs', 'limit', '0');
  expect(await kept()).toBe('ab');
  await agent.dht('.', 'packs', 'unpin', (await agent.call('packs')).others[0].id);
  expect(await kept()).toBe('a');
});

test('a watcher hears of a download, a force push, a repack and an eviction', async () => {
  const { box, agent, valve, url, mirror, repack } = await packedProject(16);
  const client = await agent.client();
  let packs;
  client.onEvent((event) => event.type === 'packs' && (packs = event.repository.packs));
  const aborter = new AbortController();
  const watching = client.call('watchPacks', { url }, { signal: aborter.signal });
  await expect.poll(() => packs).toMatchObject([{ local: 'absent' }]);

  valve.allow(11 * MIB);
  const downloading = agent.call('downloadPack', { url });
  await expect.poll(() => packs[0].localBytes).toBeGreaterThan(MIB);
  expect(packs[0].local).toBe('downloading');
  valve.allow(Infinity);
  await downloading;
  await expect.poll(() => packs).toMatchObject([{ local: 'complete' }]);

  await box.git('source', 'reset', '-q', '--hard', 'HEAD~');
  await mirror();
  await expect.poll(() => packs).toMatchObject([{ cluster: 'stale' }]);
  await repack();
  await expect.poll(() => packs).toMatchObject([{ cluster: 'current' }, { cluster: 'replaced' }]);
  await agent.call('evictPacks');
  await expect.poll(() => packs.length).toBe(1);
  aborter.abort();
  await watching;
});

test('repack shows progress, and set-head chooses what a clone checks out', async () => {
  const { box, agent, url, push } = await project();
  await push('naïve');
  const { stdout, stderr } = await agent.tryDht('source', 'repo', 'repack', '--progress', 'origin');
  expect(stderr).toMatch(/Searching for deltas/);
  expect(stdout).toMatch(/in 1 pack\)\n.*\n.*serves clones/);
  await agent.dht('.', 'repo', 'set-head', url, 'naïve');
  await box.git('.', 'clone', '-q', url, 'work');
  expect(await box.git('work', 'symbolic-ref', 'HEAD')).toBe('refs/heads/naïve');
});

test('bad input is refused with its cause', async () => {
  const { box, node, agent, url } = await project();
  await box.git('source', 'remote', 'add', 'other', node.repo('team/other'));
  const cases = [
    [['repo', 'set-head', url, 'none'], /no branch refs\/heads\/none/],
    [['repo', 'repack', node.repo('team/none')], /team\/none/],
    [['repo', 'repack', 'upstream'], /has no remote "upstream"/],
    [['packs', 'git://host/x'], /not a cluster URL/],
    [['packs', 'download'], /name one of them: origin, other/],
    [['packs', 'limit', 'lots'], /not a size/],
    [['packs', 'evict'], /id or --all/],
    [['packs', 'evict', ''], /no pack/],
  ];
  for (const [args, message] of cases)
    expect(await agent.tryDht('source', ...args)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(message),
    });
  await expect(agent.call('packCache', { limit: -1 })).rejects.toMatchObject({ code: 'INVALID' });
});
