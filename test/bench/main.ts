// `npm run bench -- PATH`: Git DHT beside `git http-backend`, in one run. docs/performance.md has the method.
import { cpus, loadavg } from 'node:os';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { Sandbox } from '../support/sandbox.ts';
import { clones } from './clones.ts';
import { developerClones } from './developer.ts';
import { fetches } from './fetches.ts';
import { prefetches } from './prefetches.ts';
import { pushes, wideTrees } from './pushes.ts';
import { printHeading, printRow, timed } from './report.ts';
import { SERVED, setStage } from './stage.ts';

const GROUPS = { fetches, pushes, prefetches, trees: wideTrees };
const NAMES = ['clones', ...Object.keys(GROUPS)];

const options = {
  runs: { type: 'string', default: '5' },
  only: { type: 'string', default: NAMES.join() },
} as const;
const { values, positionals } = parseArgs({ options, allowPositionals: true });
const only = values.only.split(',');
if (
  positionals.length !== 1 ||
  !/^[1-9]\d*$/.test(values.runs) ||
  only.some((name) => !NAMES.includes(name))
) {
  console.error(`usage: npm run bench -- PATH [--runs N] [--only ${NAMES.join()}]`);
  console.error('PATH is a repository with more than ten commits on its default branch. This needs Linux.');
  process.exit(2);
}

const box = new Sandbox();
process.once('SIGINT', () => box.dispose().finally(() => process.exit(130)));
try {
  const stage = await setStage(
    box,
    resolve(process.env.INIT_CWD ?? '.', positionals[0]),
    Number(values.runs),
  );
  const { node, dht } = stage;
  const objects = /in-pack: (\d+)/.exec(await box.git(SERVED, 'count-objects', '-v'))![1];
  console.log(
    `${objects} objects; ${cpus().length} × ${cpus()[0].model}; Node ${process.version}; ${await box.git('.', 'version')}`,
  );
  console.log(`Medians, with the range of the runs. Load average at the start: ${loadavg()[0]}`);

  const firstPush = await timed(() => box.git(SERVED, 'push', '-q', '--mirror', node.near()));
  await dht('.', 'repo', 'set-head', node.near(), stage.branch);
  printHeading('First push, by stock git');
  printRow('Time', 's', [firstPush]);
  printRow("The node's peak memory", 'MiB', [stage.peakNodeMebibytes()]);
  if (only.includes('clones')) await clones(stage);

  const repack = await timed(() => dht('.', 'repo', 'repack', node.near()));
  printHeading('Repack, which gives the node bitmaps for the rows below');
  printRow('Time', 's', [repack]);
  printRow("The node's peak memory so far", 'MiB', [stage.peakNodeMebibytes()]);
  const developer = await developerClones(stage);
  for (const [name, run] of Object.entries(GROUPS)) if (only.includes(name)) await run(stage, developer);
} finally {
  await box.dispose();
}
