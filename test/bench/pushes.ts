import assert from 'node:assert/strict';
import { TEMPLATES, type Developer } from './developer.ts';
import { inTurns, printHeading, printRow } from './report.ts';
import { ROUND_TRIP_MS, SERVED, type Stage } from './stage.ts';

let pushed = 0;

/** Commits a line added to `path` on a new branch from `parent`, and returns the branch. */
async function smallChange({ box }: Stage, repo: string, parent: string, path: string) {
  const branch = `refs/heads/bench-${++pushed}`;
  const content = Buffer.concat([
    await box.gitBytes(repo, ['cat-file', 'blob', `${parent}:${path}`]),
    Buffer.from(`change ${pushed}\n`),
  ]);
  const head = [
    `commit ${branch}`,
    `committer Developer <developer@example.com> ${Math.floor(Date.now() / 1000)} +0000`,
    'data 7',
    'Change',
    `from ${parent}`,
    `M 100644 inline ${path}`,
    `data ${content.length}`,
    '',
  ];
  await box.gitBytes(repo, ['fast-import', '--quiet'], {
    input: Buffer.concat([Buffer.from(head.join('\n')), content]),
  });
  return branch;
}

async function measurePush(stage: Stage, server, repo: string, branch: string) {
  const { box, node } = stage;
  const url = await box.git(repo, 'remote', 'get-url', 'origin');
  const command = server === node ? ['dht', 'push'] : ['push'];
  const sample = await server.measure(() => box.git(repo, ...command, 'origin', branch));
  assert.equal(
    await box.git(repo, 'ls-remote', url, branch),
    `${await box.git(repo, 'rev-parse', branch)}\t${branch}`,
  );
  return sample;
}

export async function pushes(stage: Stage, { old, copy }: Developer) {
  const { box, runs, dht, git, node, discard } = stage;
  const listing = await box.git(SERVED, 'ls-tree', '-r', '--format=%(objectmode) %(path)', old);
  const files = listing.split('\n').filter((line) => /^100644 [\w./-]+$/.test(line));
  const path = files[files.length >> 1].slice(7);
  for (const [template, description] of Object.entries(TEMPLATES)) {
    const push = (server) => async () => {
      await copy(template, server.far());
      if (server === node) await dht('work', 'register').then(() => dht('work', 'prefetch'));
      const sample = await measurePush(stage, server, 'work', await smallChange(stage, 'work', old, path));
      await discard('work');
      return sample;
    };
    const of = await inTurns(runs, { git: push(git), ours: push(node) });
    printHeading(`Push of one changed file, ${description}, ${ROUND_TRIP_MS} ms round trip`);
    printRow('`git dht push`', 'round trips', of('ours', 'roundTrips'), of('git', 'roundTrips'));
    printRow('Its upload', 'bytes', of('ours', 'up'), of('git', 'up'));
    printRow('Its time', 's', of('ours', 'seconds'), of('git', 'seconds'));
  }
}

/** Trees of ten subdirectories to a directory and one file in each leaf, so `depth` 5 has 100,000 leaves. */
export async function wideTrees(stage: Stage) {
  const { box, runs, dht, git, node, discard } = stage;
  printHeading(`Push of one changed file in a generated tree, ${ROUND_TRIP_MS} ms round trip`);
  for (const depth of [3, 5]) {
    const name = `wide-${depth}`;
    const pathOf = (leaf: number) => `${[...String(leaf).padStart(depth, '0')].join('/')}/file`;
    const files = Array.from(
      { length: 10 ** depth },
      (_, leaf) => `M 100644 inline ${pathOf(leaf)}\ndata <<END\n${leaf}\nEND\n`,
    );
    const input = `commit refs/heads/main\ncommitter Developer <developer@example.com> 1 +0000\ndata 0\n${files.join('')}`;
    await box.git('.', 'init', '-q', '--bare', name);
    await box.gitBytes(name, ['fast-import', '--quiet'], { input });
    await box.git('.', 'clone', '-q', '--bare', name, `served/${name}.git`);
    await box.git(`served/${name}.git`, 'repack', '-adbq');
    await box.git(name, 'push', '-q', node.near(name), 'main');
    const push = (server) => async () => {
      await box.git('.', 'clone', '-qn', name, 'work');
      await box.git('work', 'remote', 'set-url', 'origin', server.far(name));
      if (server === node) await dht('work', 'register').then(() => dht('work', 'prefetch'));
      const sample = await measurePush(
        stage,
        server,
        'work',
        await smallChange(stage, 'work', 'refs/heads/main', pathOf(777)),
      );
      const trees =
        server === node ? JSON.parse(await dht('work', 'explain', '--json')).exchange.plan.treesVisited : 0;
      await discard('work');
      return { ...sample, trees };
    };
    const of = await inTurns(Math.min(runs, 3), { git: push(git), ours: push(node) });
    printRow(
      `${(10 ** depth).toLocaleString('en')} leaf directories, ${depth} deep`,
      'trees read',
      of('ours', 'trees'),
    );
    printRow('Its time', 's', of('ours', 'seconds'), of('git', 'seconds'));
  }
}
