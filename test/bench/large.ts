// `npm run bench:large`: a pack of 3 GiB with two versions of a 500 MiB file, in and out of one node.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { appendFileSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { startNodeProcess } from '../support/node-process.ts';
import { Sandbox } from '../support/sandbox.ts';
import { mebibytes } from './processes.ts';
import { timed } from './report.ts';

const MIB = 2 ** 20;
const LARGE_MIB = 500;
const [FILES, FILE_MIB] = [645, 4];
const BOUND_MIB = 1024;
const NEEDED_GIB = 24;

const box = new Sandbox();
process.once('SIGINT', () => box.dispose().finally(() => process.exit(130)));
try {
  const { bavail, bsize } = statfsSync(box.root);
  assert(bavail * bsize > NEEDED_GIB * 2 ** 30, `this needs ${NEEDED_GIB} GiB free in ${box.root}`);
  // Random bytes do not shrink, and only the large file has a second version to be a delta of.
  appendFileSync(box.path('.gitconfig'), '[core]\ncompression = 0\nfsync = none\n[gc]\nauto = 0\n');
  await box.git('.', 'init', '-q', 'source');
  const commit = async (change: () => void) => {
    change();
    return box.commit('source', {});
  };
  const large = box.path('source/large');
  await commit(() => {
    writeFileSync(box.path('source/.gitattributes'), '*.bin -delta\n');
    for (let i = 0; i < FILES; i++) writeFileSync(box.path(`source/${i}.bin`), randomBytes(FILE_MIB * MIB));
    writeFileSync(large, randomBytes(LARGE_MIB * MIB));
  });

  const node = await startNodeProcess(box);
  box.defer(() => box.tryGit('.', ['dht', 'agent', 'stop']));
  let peak = 0;
  console.log("| Work | Time | The node's peak memory so far |\n| --- | --- | --- |");
  const step = async (title: string, cwd: string, ...args: string[]) => {
    const seconds = await timed(() => box.git(cwd, ...args));
    peak = mebibytes(node.pid, 'VmHWM');
    console.log(`| ${title} | ${Math.round(seconds)} s | ${peak} MiB |`);
  };

  await step('Push 3 GiB', 'source', 'push', '-q', node.repo(), 'main');
  const tip = await commit(() => appendFileSync(large, 'more'));
  await step(
    'Push a second version of the large file, as a delta',
    'source',
    'push',
    '-q',
    node.repo(),
    'main',
  );
  // git names every object that it receives, and checks that none is missing.
  await step('Clone', '.', 'clone', '-q', '--bare', node.repo(), 'clone');
  assert.equal(await box.git('clone', 'rev-parse', 'main'), tip);
  assert.equal(await box.git('clone', 'cat-file', '-s', 'main:large'), String(LARGE_MIB * MIB + 4));
  for (const folder of ['clone', 'source']) rmSync(box.path(folder), { recursive: true });
  await step('Repack', '.', 'dht', 'repo', 'repack', node.repo());
  assert(peak < BOUND_MIB, `the node took more than ${BOUND_MIB} MiB`);
} finally {
  await box.dispose();
}
