import { chmodSync, existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { cloneRepository } from '../../../agent/client/index.ts';
import { FaultyNode } from '../../support/agent-faulty-node.ts';
import { TestAgent } from '../../support/agent.ts';
import { sandbox } from '../../support/sandbox.ts';
import { MIB, packedProject } from './packed-project.ts';

const LITTLE = 20_000;

function overwrite(path, change: (bytes: Buffer) => Buffer | string) {
  const bytes = readFileSync(path);
  chmodSync(path, 0o600);
  writeFileSync(path, change(bytes));
}

const flip = (at) => (bytes) => bytes.fill(bytes[at] ^ 1, at, at + 1);

/** Starts a clone of a 24 MiB pack, and holds it when at least 8 MiB are on disk. */
async function heldClone(prepare?: (setup) => Promise<void>) {
  const setup = await packedProject(24);
  await prepare?.(setup);
  const { box, agent, valve, url, packs, cachePath } = setup;
  const [{ id }] = await packs();
  const partial = cachePath(id, 'partial');
  const aborter = new AbortController();
  valve.allow(17 * MIB);
  const params = { url, path: box.path('first'), bare: true };
  const ending = cloneRepository(await agent.client(), params, { signal: aborter.signal }).then(
    () => 'cloned',
    (error) => error.code,
  );
  await expect.poll(() => statSync(partial, { throwIfNoEntry: false })?.size ?? 0).toBeGreaterThan(9 * MIB);
  return { ...setup, id, partial, aborter, ending };
}

test.each(['sha1', 'sha256'])(
  "a second clone links the first one's pack and fetches only the rest (%s)",
  async (format) => {
    const { box, agent, push, clone, packs, cachePath, expectSound } = await packedProject(3, format);
    expect(await clone('first')).toBeGreaterThan(3 * MIB);
    await push();
    expect(await clone('second')).toBeLessThan(LITTLE);
    const [{ id, local }] = await packs();
    expect(local).toBe('complete');
    expect(statSync(cachePath(id, 'pack')).nlink).toBe(3);
    expect(statSync(cachePath()).mode & 0o077).toBe(0);
    expect(readdirSync(cachePath(), { recursive: true }).sort()).toEqual([
      id,
      `${id}/entry.json`,
      `${id}/idx`,
      `${id}/pack`,
    ]);

    await agent.dht('.', 'packs', 'evict', id);
    await expect.poll(() => readdirSync(cachePath())).toEqual([]);
    await expectSound('second');
    await box.git('first', 'fsck', '--full');
  },
);

test.each(['cancelled', 'killed'])('a clone that is %s resumes', async (how) => {
  const { box, agent, valve, clone, packs, aborter, ending, cachePath, id } = await heldClone();
  if (how === 'killed') await agent.kill();
  aborter.abort();
  expect(await ending).toBe('CANCELLED');
  expect(existsSync(box.path('first'))).toBe(false);
  valve.drop();
  valve.allow(Infinity);
  expect(await packs()).toMatchObject([{ local: 'partial' }]);
  expect(await clone('second')).toBeLessThan(16 * MIB);
  await expect.poll(() => readdirSync(cachePath())).toEqual([id]);
});

test('a clone outlasts a dropped connection, a restart of the node and a cache that is turned off', async () => {
  const { agent, node, valve, ending, expectSound, packs } = await heldClone();
  await agent.call('packCache', { limit: 0 });
  await node.stop('SIGKILL');
  await node.start();
  valve.drop();
  valve.allow(Infinity);
  expect(await ending).toBe('cloned');
  expect(valve.passed).toBeLessThan(34 * MIB);
  await expectSound('first');
  expect(await packs()).toMatchObject([{ local: 'absent' }]);
});

test('a clone into the place of a deleted one, which is still registered, is registered anew', async () => {
  const { box, agent, valve, ending } = await heldClone(async ({ box, agent, node }) => {
    await box.git('.', 'init', '-q', '--bare', 'first');
    await box.git('first', 'remote', 'add', 'origin', node.repo());
    await agent.dht('first', 'register');
    await agent.dht('first', 'pause');
    await agent.dht('.', 'agent', 'stop');
    rmSync(box.path('first'), { recursive: true });
  });
  await expect.poll(() => agent.dht('.', 'status')).toContain('deleted or moved');
  valve.allow(Infinity);
  expect(await ending).toBe('cloned');
  expect(valve.passed).toBeLessThan(25 * MIB);
  expect(await agent.dht('.', 'status')).not.toMatch(/paused|missing/);
  await box.git('first', 'fsck', '--connectivity-only');
});

test('partial data that was damaged is refused, and the download starts over', async () => {
  const { valve, clone, packs, aborter, ending, partial } = await heldClone();
  aborter.abort();
  await ending;
  valve.drop();
  valve.allow(Infinity);
  overwrite(partial, flip(MIB));
  expect(await clone('second')).toBeGreaterThan(24 * MIB);
  expect(await packs()).toMatchObject([{ local: 'complete' }]);
});

test('a clone starts over when its pack is replaced and gone', async () => {
  const { valve, push, repack, packs, ending, id, box } = await heldClone();
  // A node goes on serving the last two packs that it replaced.
  for (let times = 0; times < 3; times++) await push().then(repack);
  valve.allow(Infinity);
  expect(await ending).toBe('cloned');
  await box.git('first', 'fsck', '--full');
  const listed = await packs();
  expect(listed).toMatchObject([{ local: 'complete', cluster: 'current' }]);
  expect(listed[0].id).not.toBe(id);
});

test('clones share one download, which neither a leaver nor an eviction harms', async () => {
  const { box, agent, valve, url, id, aborter, ending, expectSound, packs } = await heldClone();
  const client = await agent.client();
  const others = ['second', 'third'].map((name) =>
    cloneRepository(client, { url, path: box.path(name), bare: true }),
  );
  expect((await agent.tryDht('.', 'packs', 'evict', id)).stderr).toMatch(/is using pack/);
  aborter.abort();
  expect(await ending).toBe('CANCELLED');
  valve.allow(Infinity);
  await Promise.all(others);
  expect(valve.passed).toBeLessThan(34 * MIB);
  for (const name of ['second', 'third']) await expectSound(name);
  expect(await packs()).toMatchObject([{ local: 'complete' }]);
});

test('no damage to the cache reaches a clone', async () => {
  const { agent, clone, packs, cachePath } = await packedProject();
  await clone('first');
  const [{ id }] = await packs();
  const damages = [
    () => overwrite(cachePath(id, 'pack'), flip(MIB)),
    () => overwrite(cachePath(id, 'pack'), (bytes) => bytes.subarray(0, 10)),
    () => overwrite(cachePath(id, 'idx'), flip(1040)),
    () => rmSync(cachePath(id, 'idx')),
    () => rmSync(cachePath('..'), { recursive: true }),
    () => agent.kill().then(() => overwrite(cachePath(id, 'entry.json'), () => '{"facts":')),
  ];
  for (const [at, damage] of damages.entries()) {
    await damage();
    expect(await clone(`clone-${at}`)).toBeGreaterThan(2 * MIB);
    expect(await packs()).toMatchObject([{ local: 'complete' }]);
  }
});

test('a clone works without the cache if that is too small or cannot be written', async () => {
  const { agent, clone, packs, cachePath } = await packedProject();
  await agent.dht('.', 'packs', 'limit', '1m');
  await clone('first');
  expect(await packs()).toMatchObject([{ local: 'absent' }]);
  await agent.dht('.', 'packs', 'limit', '1g');
  rmSync(cachePath(), { recursive: true });
  writeFileSync(cachePath(), 'not a folder');
  await clone('second');
  await agent.kill();
  await clone('third');
});

test.each([
  ['a force push', ['reset', '-q', '--hard', 'HEAD~2']],
  ['a deleted tag', ['tag', '-d', 'v1']],
])('a replaced pack serves until %s leaves some of it unreachable', async (_, command) => {
  const { box, push, mirror, repack, clone, packs } = await packedProject();
  await clone('first');
  await push();
  await repack();
  expect(await clone('second')).toBeLessThan(LITTLE);
  expect(await packs()).toMatchObject([{ local: 'absent' }, { cluster: 'replaced', local: 'complete' }]);

  await box.git('source', ...command);
  await mirror();
  expect((await packs())[0].cluster).toBe('stale');
  expect(await clone('third')).toBeGreaterThan(2 * MIB);
  await repack();
  await clone('fourth');
  expect(await packs()).toMatchObject([{ cluster: 'current', local: 'complete' }]);
});

test('fetch.fsckObjects applies to a pack that was cached without it', async () => {
  const { box, agent, url, mirror, repack } = await packedProject();
  const input = `tree ${await box.git('source', 'rev-parse', '@^{tree}')}\nauthor A 1 +0000\ncommitter A <a@example.com> 1 +0000\n\nno e-mail\n`;
  const odd = await box.gitBytes('source', ['hash-object', '-w', '--literally', '-t', 'commit', '--stdin'], {
    input,
  });
  await box.git('source', 'branch', 'odd', odd.toString().trim());
  await mirror();
  await repack();
  await agent.dht('.', 'clone', '--bare', url, 'first');
  await box.git('.', 'config', '--global', 'fetch.fsckObjects', 'true');
  expect((await agent.tryDht('.', 'clone', '--bare', url, 'second')).stderr).toMatch(/missingEmail/);
  expect(existsSync(box.path('second'))).toBe(false);
});

test.each([
  ['claims a tip that it lacks', 'old', 'complete'],
  ['lacks a tree', 'commit', 'absent'],
  ['has another checksum than listed', 'checksum', 'absent'],
  ['has a chunk of another size than listed', 'size', 'absent'],
])('a cached pack that %s cannot break a clone', async (_, lie, local) => {
  const box = sandbox();
  await box.git('.', 'init', '-q', 'source');
  const old = await box.commit('source', { a: '1' });
  const tip = await box.commit('source', { a: '2' });
  const flags = lie === 'commit' ? [] : ['--revs'];
  const file = await box.gitBytes('source', ['pack-objects', '--stdout', ...flags], {
    input: `${lie === 'old' ? old : tip}\n`,
  });
  const chunk = file.subarray(12, -20);
  const listed = {
    tips: [Buffer.from(tip, 'hex')],
    objects: file.readUInt32BE(8),
    bytes: file.length,
    chunkSizes: [chunk.length],
    checksum: lie === 'checksum' ? Buffer.alloc(20, 1) : file.subarray(-20),
    servesClones: true,
  };
  const node = await new FaultyNode(box, 'source').start();
  node.cachedPack = { listed, chunk: lie === 'size' ? file : chunk };
  const agent = new TestAgent(box);
  await agent.dht('.', 'clone', node.url, 'work');
  await box.git('work', 'fsck', '--full');
  expect(await box.git('work', 'show', 'HEAD:a')).toBe('2');
  expect((await agent.call('packs', { url: node.url })).repositories[0].packs).toMatchObject([{ local }]);
});
