import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { hashAlgorithm } from '../../../shared/git/object.ts';
import { FaultyNode } from '../../support/agent-faulty-node.ts';
import { TestAgent } from '../../support/agent.ts';
import { randomHistory } from '../../support/history.ts';
import { startNodeProcess } from '../../support/node-process.ts';
import { noise } from '../../support/noise.ts';
import { encodeIds, encodeStarts, listEntries } from '../../support/pack-entries.ts';
import { commitOf, idOf, packOf, treeOf, wholeEntry } from '../../support/packs.ts';
import { sandbox, type Sandbox } from '../../support/sandbox.ts';
import { packedProject } from './packed-project.ts';

const LATER = '--verify=later';
const FIRST_AFTER_ALL = 'verifies the cached pack first after all';

const logOf = (agent: TestAgent) => readFileSync(join(agent.home, 'agent.log'), 'utf8');
const recordsOf = (agent: TestAgent) => readdirSync(join(agent.home, 'unverified/v1'));
const verificationOf = async (agent: TestAgent, repo: string) => (await agent.status(repo)).verification;
const verified = (agent: TestAgent, repo: string) =>
  expect.poll(() => verificationOf(agent, repo)).toBeUndefined();
const localPacks = async (agent: TestAgent) => (await agent.call('packs', {})).repositories[0].packs;

/** Starts an agent whose git first runs the sandbox's shell script `background` for a verification, and `clone` for a clone. */
async function interceptGit(box: Sandbox) {
  const real = (await box.run('.', 'sh', ['-c', 'command -v git'])).stdout.trim();
  const script = `#!/bin/sh
case "$*" in
  *unverified*index-pack*) [ ! -e "$HOME/background" ] || . "$HOME/background";;
  clone*) [ ! -e "$HOME/clone" ] || . "$HOME/clone";;
esac
exec "${real}" "$@"\n`;
  mkdirSync(box.path('bin'));
  writeFileSync(box.path('bin/git'), script, { mode: 0o755 });
  const env = { PATH: `${box.path('bin')}:${box.env.PATH}` };
  // Git would put its own folder first on PATH.
  const dht = (...args: string[]) => box.run('.', 'git-dht', args, { env });
  await dht('agent', 'start');
  return {
    dht,
    hold: () => writeFileSync(box.path('background'), 'while [ -e "$HOME/background" ]; do sleep 0.05; done'),
    release: () => rmSync(box.path('background')),
  };
}

test.each(['sha1', 'sha256'] as const)(
  "the index of a pushed or repacked %s pack is git's, and the pack is cached once it is verified",
  async (hash) => {
    const box = sandbox();
    const node = await startNodeProcess(box);
    const agent = new TestAgent(box);
    await randomHistory(box, 'source', { seed: 3, hash });
    // This object spans several chunks.
    const large = await box.gitBytes('source', ['hash-object', '-w', '--stdin'], { input: noise('a', 3e6) });
    await box.git('source', 'tag', 'large', large.toString().trim());
    await box.git('source', 'push', '-q', '--mirror', node.repo());
    for (const folder of ['pushed', 'repacked']) {
      expect((await agent.tryDht('.', 'clone', LATER, node.repo(), folder)).stderr).toMatch(
        /in the background/,
      );
      await verified(agent, folder);
      const [{ id, local }] = await localPacks(agent);
      expect([local, recordsOf(agent)]).toEqual(['complete', []]);
      const cached = join(agent.home, 'packs/v1', id, 'pack');
      const checksum = readFileSync(cached).subarray(-hashAlgorithm(hash).length).toString('hex');
      const name = box.path(folder, '.git/objects/pack', `pack-${checksum}`);
      expect(statSync(`${name}.pack`).ino).toBe(statSync(cached).ino);
      await box.git(folder, 'index-pack', '-o', box.path(`${folder}.idx`), `${name}.pack`);
      expect(readFileSync(`${name}.idx`).equals(readFileSync(box.path(`${folder}.idx`)))).toBe(true);
      await box.git(folder, 'fsck', '--full');
      await agent.dht('.', 'packs', 'evict', '--all');
      await agent.dht('.', 'repo', 'repack', node.repo());
    }
  },
);

test('clones share a pending verification, which status shows and a new agent takes up', async () => {
  const { box, agent, url, push, packs, expectSound, clone } = await packedProject();
  const { dht, hold, release } = await interceptGit(box);
  await push();
  hold();
  for (const folder of ['one', 'two']) {
    expect(await dht('clone', '-q', '--bare', LATER, url, folder)).toMatchObject({ status: 0, stderr: '' });
    await expectSound(folder);
  }
  expect(recordsOf(agent).filter((name) => !name.startsWith('tmp-'))).toHaveLength(1);
  expect((await agent.dht('.', 'status')).match(/verification pending/g)).toHaveLength(2);
  expect(await agent.dht('one', 'doctor')).toMatch(/warning +verification: .*pending/);

  await agent.kill();
  await dht('agent', 'start');
  const { repositories } = JSON.parse(await agent.dht('.', 'status', '--json'));
  expect(repositories.map(({ verification }) => verification.state)).toEqual(['pending', 'pending']);
  expect(await packs()).toMatchObject([{ local: 'absent' }]);

  const client = await agent.client();
  const announced = new Set<string>();
  client.onEvent((event) => {
    if (event.type === 'status' && !event.repository.verification) announced.add(event.repository.path);
  });
  await client.call('subscribe', {});
  release();
  await expect.poll(() => announced.size).toBe(2);
  expect(await packs()).toMatchObject([{ local: 'complete' }]);
  expect(await clone('three')).toBeLessThan(20_000);
  expect((await agent.tryDht('.', 'clone', LATER, url, 'four')).stderr).not.toMatch(/background/);
});

test('a git that is killed leaves the verification pending', async () => {
  const { box, agent, url } = await packedProject();
  const { dht, release } = await interceptGit(box);
  writeFileSync(box.path('background'), 'kill -9 $$');
  await dht('clone', LATER, url, 'work');
  await expect
    .poll(() => verificationOf(agent, 'work'))
    .toMatchObject({ state: 'pending', message: expect.stringContaining('SIGKILL') });
  release();
  await agent.dht('.', 'agent', 'stop');
  await verified(agent, 'work');
});

test.each([
  ['pack', (path) => rmSync(path), /has failed its verification.*was deleted/],
  ['record.json', (path) => writeFileSync(path, '{'), /record\.json is damaged; run "git fsck"/],
])('the loss of a pending %s is reported', async (file, damage, report) => {
  const { box, agent, url } = await packedProject(1);
  const { dht, hold } = await interceptGit(box);
  hold();
  await dht('clone', LATER, url, 'work');
  await agent.dht('.', 'agent', 'stop');
  damage(join(agent.home, 'unverified/v1', recordsOf(agent)[0], file));
  await agent.dht('.', 'agent', 'start');
  await expect.poll(() => logOf(agent)).toMatch(report);
});

test('dht.<url>.verify is matched as git matches URLs, and the flag overrides it', async () => {
  const { box, agent, url } = await packedProject(1);
  await agent.dht('.', 'packs', 'limit', '0');
  const set = (key, value) => box.git('.', 'config', '--global', key, value);
  let clones = 0;
  const clone = (...args: string[]) => agent.tryDht('.', 'clone', ...args, `clone-${clones++}`);
  const isLater = async (...args: string[]) => {
    const { status, stderr } = await clone(...args);
    expect(status).toBe(0);
    return stderr.includes('in the background');
  };
  await set(`dht.${url}/other.verify`, 'later');
  expect(await isLater(url)).toBe(false);
  expect(await isLater('-c', 'dht.verify=later', url)).toBe(true);
  await set(`dht.${new URL(url).origin}.verify`, 'later');
  await set('dht.verify', 'first');
  expect(await isLater(url)).toBe(true);
  expect(await isLater(`dht::${url}`)).toBe(true);
  expect(await isLater('--verify', 'first', url)).toBe(false);
  expect(await isLater('--depth=1', LATER, url)).toBe(false);

  await set(`dht.${url}.verify`, 'never');
  expect((await clone(url)).stderr).toMatch(/dht\.verify is "never" for http.*"first" or "later"/);
  expect((await clone('--verify=soon', url)).stderr).toMatch(
    /--verify must be "first" or "later", not "soon"/,
  );
  expect(existsSync(box.path(`clone-${clones - 1}`)) || existsSync(box.path(`clone-${clones - 2}`))).toBe(
    false,
  );
});

const [OLD, NEW, SPARE] = ['old\n', 'new\n', 'spare\n'];

/**
 * A node with two commits, of which the older has the branch `side`. Its cached pack holds their objects and
 * `extra`, each under its true id, with what `forge` makes of its content.
 */
async function lyingNode(
  forge: (content: Buffer, type: string) => Buffer | string,
  extra: [string, Buffer][] = [],
) {
  const box = sandbox();
  await box.git('.', 'init', '-q', 'source');
  await box.commit('source', { 'dir/file': OLD });
  await box.git('source', 'branch', 'side');
  const tip = await box.commit('source', { 'dir/file': NEW });
  const objects = extra.map(([type, content]) => ({
    id: idOf(type, content),
    entry: wholeEntry(type, forge(Buffer.from(content), type)),
  }));
  const listing = await box.git('source', 'cat-file', '--batch-all-objects', '--batch-check');
  for (const [id, type] of listing.split('\n').map((line) => line.split(' '))) {
    const content = await box.gitBytes('source', ['cat-file', type, id]);
    objects.push({ id, entry: wholeEntry(type, forge(content, type)) });
  }
  const file = packOf(objects.map(({ entry }) => entry));
  await box.git('.', 'init', '-q', 'scratch');
  await box.gitBytes('scratch', ['index-pack', '--stdin', box.path('served.pack')], { input: file });
  const entries = (await listEntries(box, 'scratch', readFileSync(box.path('served.idx'))))
    .map((entry) => ({ ...entry, id: objects[entry.ordinal].id }))
    .sort((a, b) => (a.id < b.id ? -1 : 1));

  const node = await new FaultyNode(box, 'source').start();
  const chunk = file.subarray(12, -20);
  const sizes = { objects: entries.length, bytes: file.length, chunkSizes: [chunk.length] };
  const listed = {
    ...sizes,
    tips: [Buffer.from(tip, 'hex')],
    checksum: file.subarray(-20),
    servesClones: true,
  };
  node.cachedPack = { listed, chunk };
  node.answers.chunk = async (call) => {
    await call.reply({ chunkEntries: { starts: encodeStarts(entries, 12) } });
    await call.write(chunk);
  };
  node.answers.packIndex = (call) => call.write(encodeIds(entries));
  return { box, node, entries, listed, agent: new TestAgent(box) };
}

const honest = (content: Buffer) => content;
const forging = (text: string) => (content: Buffer) => (content.toString() === text ? 'forged\n' : content);
const swapping = (content: Buffer) => ({ [OLD]: SPARE, [SPARE]: OLD })[content.toString()] ?? content;
const unsafeTree = treeOf(['100644', '.git', idOf('blob', OLD)]);

test.each([
  ['a file of an older commit', forging(OLD), [], new RegExp(idOf('blob', OLD))],
  ['which of two objects has which id', swapping, [['blob', SPARE]], /not the one that git computes/],
  ['an unsafe tree', honest, [['tree', unsafeTree]], /hasDotgit/],
  ['a commit without its tree', honest, [['commit', commitOf('1'.repeat(40))]], /1{40}/],
])('a lie about %s is found in the background, and is loud', async (_, forge, extra, cause) => {
  const { box, node, agent } = await lyingNode(forge, extra);
  await agent.dht('.', 'clone', LATER, node.url, 'work');
  expect(readFileSync(box.path('work/dir/file'), 'utf8')).toBe(NEW);
  const failure = { state: 'failed', reason: 'verification-failed', message: expect.stringMatching(cause) };
  await expect.poll(() => verificationOf(agent, 'work')).toMatchObject(failure);
  expect(logOf(agent)).toMatch(/error: pack .* has failed its verification/);

  await agent.kill();
  expect(await agent.dht('.', 'status')).toMatch(/error: verification failed.*\n +fix: .*--verify=first/);
  expect((await agent.remote('work')).warnings).toMatchObject([{ kind: 'verification-failed' }]);
  for (const cwd of ['work', '.']) {
    const { status, stdout } = await agent.tryDht(cwd, 'doctor');
    expect([status, stdout]).toEqual([1, expect.stringMatching(/problem +verification: .*\n +fix: /)]);
  }
  expect(await localPacks(agent)).toMatchObject([{ local: 'absent' }]);

  // The pack is not trusted again, and a new clone in the same place does not inherit the failure.
  rmSync(box.path('work'), { recursive: true });
  await agent.dht('.', 'clone', LATER, node.url, 'work');
  await box.git('work', 'fsck', '--full');
  expect(await verificationOf(agent, 'work')).toBeUndefined();
});

const forgingCommits = (content: Buffer, type: string) =>
  type === 'commit' ? `${content}forged\n` : content;
const forgingTrees = (content: Buffer) =>
  content.toString('latin1').includes('file\0')
    ? Buffer.from(content.toString('latin1').replace('file\0', 'evil\0'), 'latin1')
    : content;

test.each([
  ['a file to check out', forging(NEW), []],
  ['a file of the chosen branch', forging(OLD), ['-b', 'side']],
  ['a tree to check out', forgingTrees, []],
  ['a tip of a bare clone', forgingCommits, ['--bare']],
])('a lie about %s never reaches the clone', async (_, forge, flags) => {
  const { box, node, agent } = await lyingNode(forge);
  await agent.dht('.', 'clone', LATER, ...flags, node.url, 'work');
  await box.git('work', 'fsck', '--full');
  expect(await verificationOf(agent, 'work')).toBeUndefined();
  expect(logOf(agent)).toContain(FIRST_AFTER_ALL);
});

test('a forged file that is checked out because of a push meanwhile fails the command', async () => {
  const { box, node } = await lyingNode(forging(OLD));
  const { dht } = await interceptGit(box);
  writeFileSync(box.path('clone'), 'git -C "$HOME/source" update-ref refs/heads/main side');
  const { status, stderr } = await dht('clone', LATER, node.url, 'work');
  expect([status, stderr]).toEqual([
    1,
    expect.stringMatching(/files have failed verification.*--verify=first/),
  ]);
});

test.each([
  ['of the first release', ({ node }) => delete node.answers.chunk, /does not send the index/, 'complete'],
  ['whose ids are not sorted', ({ entries }) => entries.reverse(), /ids out of order/, 'complete'],
  [
    'whose index is cut short',
    ({ node }) => (node.answers.packIndex = async () => {}),
    /not of the size/,
    'complete',
  ],
  [
    'that lists another checksum',
    ({ listed }) => (listed.checksum = Buffer.alloc(20)),
    /not the one/,
    'absent',
  ],
  [
    'that lists billions of objects',
    ({ listed }) => (listed.objects = 2 ** 32 - 1),
    /table of objects/,
    'absent',
  ],
])('a clone from a node %s is verified first', async (_, fault, cause, local) => {
  const setup = await lyingNode(honest);
  const { box, node, agent } = setup;
  fault(setup);
  expect(await agent.tryDht('.', 'clone', LATER, node.url, 'work')).toMatchObject({
    status: 0,
    stderr: expect.not.stringMatching(/background/),
  });
  await box.git('work', 'fsck', '--full');
  expect(
    logOf(agent)
      .split('\n')
      .find((line) => line.includes(FIRST_AFTER_ALL)),
  ).toMatch(cause);
  expect(await localPacks(agent)).toMatchObject([{ local }]);
});

test('without a cached pack, a clone is verified first', async () => {
  const { box, node, agent } = await lyingNode(honest);
  node.cachedPack = undefined;
  await agent.dht('.', 'clone', LATER, node.url, 'work');
  await box.git('work', 'fsck', '--full');
  expect([node.fetches, await verificationOf(agent, 'work')]).toEqual([1, undefined]);
});
