// The real Git LFS against a node that hosts the repository, with tokens and encryption.
import { createHash, createCipheriv } from 'node:crypto';
import {
  createReadStream,
  createWriteStream,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { expect, test } from 'vitest';
import { lfsObject, MIB } from '../integration/lfs/fixtures.ts';
import { TestAgent } from '../support/agent.ts';
import { NodeProcess } from '../support/node-process.ts';
import { sandbox, type Sandbox } from '../support/sandbox.ts';
import { Valve } from '../support/valve.ts';
import { installLfs } from './tools.ts';

const MEMORY_MIB = 384;
/** The default is more than the node's memory, and quick. Set the variable to 2048 for the documented figures. */
const LARGE_MIB = Number(process.env.TEST_LFS_MIB ?? 400);

async function hosted() {
  const box = sandbox();
  await installLfs(box);
  writeFileSync(box.path('keys'), `${'1a'.repeat(32)}\n`);
  const stores = ['--data', 'node-data', '--keys', 'keys'];
  const command = (...args: string[]) => box.run('.', 'git-dht-node', args);
  const token = async (name: string, grant: string) =>
    (await command('token', 'create', ...stores, name, grant)).stdout.trim();
  const flags = ['--keys', box.path('keys'), '--memory-mib', String(MEMORY_MIB)];
  writeFileSync(
    box.path('.netrc'),
    `machine 127.0.0.1 login me password ${await token('first', 'admin:*')}\n`,
  );
  const node = await new NodeProcess(box, undefined, flags).start();
  await box.git('.', 'init', '-q', 'source');
  await box.git('source', 'remote', 'add', 'origin', node.repo());
  await box.git('source', 'lfs', 'track', '*.bin');
  return { box, node, flags, stores, command, token };
}

function storedFiles(box: Sandbox) {
  const root = box.path('node-data/chunks/blobs');
  return readdirSync(root, { recursive: true, encoding: 'utf8' })
    .filter((name) => /^lfs\/.*\.\d+$/.test(name))
    .map((name) => `${root}/${name}`);
}

test('a first push, clones, and a download that goes on where it broke off', async () => {
  const { box, node } = await hosted();
  const large = lfsObject('large', 5 * MIB);
  const many = Object.fromEntries(
    Array.from({ length: 120 }, (_, at) => [`many/${at}.bin`, `plain text ${at}`]),
  );
  await box.commit('source', { ...many, 'empty.bin': '', 'large.bin': large.data });
  await box.git('source', 'push', '-q', 'origin', 'main');
  expect(storedFiles(box)).toHaveLength(125);
  for (const file of storedFiles(box)) expect(readFileSync(file).includes('plain text')).toBe(false);

  await box.git('.', 'clone', '-q', node.repo(), 'plain');
  await new TestAgent(box).dht('.', 'clone', node.repo(), 'by-agent');
  await box.git(
    '.',
    'clone',
    '-q',
    '-c',
    `remote.origin.lfsurl=${node.repo()}/info/lfs`,
    `dht::${node.repo()}`,
    'by-helper',
  );
  await box.commit('by-helper', { 'new.bin': 'new' });
  await box.git('by-helper', 'push', '-q');
  expect(storedFiles(box)).toHaveLength(126);
  for (const clone of ['plain', 'by-agent', 'by-helper']) {
    expect(readFileSync(box.path(clone, 'many/119.bin'), 'utf8')).toBe('plain text 119');
    expect(readFileSync(box.path(clone, 'large.bin')).equals(large.data)).toBe(true);
  }

  const valve = await new Valve().start(box, node.repo());
  await box.gitBytes('.', ['clone', '-q', valve.url, 'slow'], { env: { GIT_LFS_SKIP_SMUDGE: '1' } });
  valve.allow(3 * MIB);
  const pull = box.git('slow', 'lfs', 'pull', '--include', 'large.bin');
  const incomplete = box.path('slow/.git/lfs/incomplete');
  mkdirSync(incomplete, { recursive: true });
  await expect
    .poll(() => readdirSync(incomplete).map((name) => statSync(`${incomplete}/${name}`).size > 2.5 * MIB))
    .toEqual([true]);
  valve.drop();
  valve.allow(Infinity);
  await pull;
  expect(readFileSync(box.path('slow/large.bin')).equals(large.data)).toBe(true);
  expect(valve.passed).toBeLessThan(6 * MIB);
});

test("a lock stops another user's push until it is removed", async () => {
  const { box, node, token } = await hosted();
  await box.git('.', 'config', '--global', 'lfs.locksverify', 'true');
  await box.commit('source', { 'art.bin': 'first' });
  await box.git('source', 'push', '-q', 'origin', 'main');
  await box.git('source', 'lfs', 'lock', 'art.bin');

  const second = sandbox();
  await installLfs(second);
  await second.git(
    '.',
    'clone',
    '-q',
    '-c',
    'lfs.locksverify=true',
    node.repo().replace('://', `://me:${await token('second', 'write:*')}@`),
    'work',
  );
  expect(await second.git('work', 'lfs', 'locks')).toMatch(/^art\.bin\s+first\s+ID:/);
  await second.commit('work', { 'art.bin': 'second' });
  const output = async (...args: string[]) => {
    const { status, stdout, stderr } = await second.tryGit('work', args);
    return [status !== 0, stdout + stderr];
  };
  expect(await output('push')).toEqual([
    true,
    expect.stringMatching(/Unable to push locked files:\s+\* art\.bin - first/),
  ]);
  expect(await output('lfs', 'lock', 'art.bin')).toEqual([
    true,
    expect.stringContaining('art.bin is locked by first'),
  ]);
  expect(await output('lfs', 'unlock', '--force', 'art.bin')).toEqual([
    true,
    expect.stringContaining('ask them to unlock it'),
  ]);
  await box.git('source', 'lfs', 'unlock', 'art.bin');
  await second.git('work', 'push', '-q');
  await box.git('source', 'pull', '-q', 'origin', 'main');
  expect(readFileSync(box.path('source/art.bin'), 'utf8')).toBe('second');
});

test(
  `${LARGE_MIB} MiB go in and out within the memory budget, and survive kills, a collection and a backup`,
  { timeout: 900_000 },
  async () => {
    const { box, node, flags, stores, command } = await hosted();
    const [stream, hash] = [
      createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16)),
      createHash('sha256'),
    ];
    function* content() {
      for (let at = 0; at < LARGE_MIB; at++) {
        const piece = stream.update(Buffer.alloc(MIB));
        hash.update(piece);
        yield piece;
      }
    }
    await pipeline(content, createWriteStream(box.path('source/large.bin')));
    const oid = hash.digest('hex');
    await box.commit('source', {});
    const expectWithinBudget = ({ pid }: NodeProcess) => {
      const peak = Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]) / 1024;
      if (process.env.TEST_LFS_MIB) console.log(`peak memory: ${Math.round(peak)} MiB`);
      expect(peak).toBeLessThan(MEMORY_MIB);
    };

    const interrupted = box.tryGit('source', ['-c', 'lfs.transfer.maxretries=1', 'push', 'origin', 'main']);
    await expect.poll(() => storedFiles(box).length, { timeout: 300_000, interval: 20 }).toBeGreaterThan(8);
    await node.stop('SIGKILL');
    expect((await interrupted).status).not.toBe(0);
    await node.start();
    await box.git('source', 'push', '-q', 'origin', 'main');
    expectWithinBudget(node);
    rmSync(box.path('source'), { recursive: true });
    await node.stop('SIGKILL');

    await node.start();
    expect(storedFiles(box).length).toBeGreaterThan(LARGE_MIB);
    await box.git('.', 'dht', 'repo', 'gc', node.repo());
    expect(storedFiles(box)).toHaveLength(LARGE_MIB);
    expect((await command('copy', ...stores, '--to-data', 'backup', '--to-keys', 'keys')).status).toBe(0);
    await node.stop();
    rmSync(node.data, { recursive: true });

    const restored = await new NodeProcess(box, box.path('backup'), flags).start();
    await box.git('.', 'clone', '-q', restored.repo(), 'work');
    const cloned = createHash('sha256');
    await pipeline(createReadStream(box.path('work/large.bin')), cloned);
    expect(cloned.digest('hex')).toBe(oid);
    await box.git('.', 'dht', 'repo', 'scrub', restored.repo());
    expectWithinBudget(restored);
  },
);
