// `npm run bench -- PATH`: Git DHT beside `git http-backend`, in one run. docs/performance.md has the method.
import { cpus, loadavg } from 'node:os';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { Sandbox } from '../support/sandbox.ts';
import { clones } from './clones.ts';
import { onCluster } from './cluster.ts';
import { developerClones } from './developer.ts';
import { fetches } from './fetches.ts';
import { firstPush } from './first-push.ts';
import { growth } from './growth.ts';
import { pushProject, repackProject } from './load.ts';
import { manyAgents } from './many-agents.ts';
import { manyRefs } from './many-refs.ts';
import { manyRepositories } from './many-repositories.ts';
import { prefetches } from './prefetches.ts';
import { pushes, wideTrees } from './pushes.ts';
import { printTable, type Row } from './report.ts';
import { serving } from './serving.ts';
import { smallPushes } from './small-pushes.ts';
import { serveCopy, SERVED, setStage, type Stage } from './stage.ts';

const table = (title: string, rows: (stage: Stage) => Promise<Row[]>) => async (stage: Stage) =>
  printTable(title, await rows(stage));

let developer: ReturnType<typeof developerClones> | undefined;
const asDeveloper = (group: typeof fetches) => async (stage: Stage) =>
  group(stage, await (developer ??= developerClones(stage)));

/** In the order in which they run, by what the node must hold for them. */
const GROUPS = {
  nothing: {
    first: table('First push, by stock git', firstPush),
    trees: wideTrees,
    refs: manyRefs,
    repositories: manyRepositories,
    growth,
  },
  project: {
    clones,
    serving: table('Fetches, on the server', serving),
    fetches: asDeveloper(fetches),
    pushes: asDeveloper(pushes),
    prefetches: asDeveloper(prefetches),
    agents: table('1,000 subscribed agents, and one push', manyAgents),
    cluster: table('On etcd and Ceph', onCluster),
    writers: table('Pushes, on the server', smallPushes),
  },
};
const NAMES = Object.values(GROUPS).flatMap(Object.keys);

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
  console.error(
    'PATH is a SHA-1 repository with 1,500 commits in a row on its default branch. This needs Linux.',
  );
  process.exit(2);
}
const chosen = (groups: object) => Object.entries(groups).filter(([name]) => only.includes(name));

const box = new Sandbox();
process.once('SIGINT', () => box.dispose().finally(() => process.exit(130)));
try {
  await serveCopy(box, resolve(process.env.INIT_CWD ?? '.', positionals[0]));
  const stage = await setStage(box, Number(values.runs));
  const objects = /in-pack: (\d+)/.exec(await box.git(SERVED, 'count-objects', '-v'))![1];
  console.log(
    `${objects} objects; ${cpus().length} × ${cpus()[0].model}; Node ${process.version}; ${await box.git('.', 'version')}`,
  );
  console.log(`Medians, with the range of the runs. Load average at the start: ${loadavg()[0]}`);

  for (const [, group] of chosen(GROUPS.nothing)) {
    await group(stage);
    await stage.wipe();
  }
  if (chosen(GROUPS.project).length > 0) {
    printTable('Storage', [...(await pushProject(stage)), ...(await repackProject(stage))]);
    for (const [, group] of chosen(GROUPS.project)) await group(stage);
  }
} finally {
  await box.dispose();
}
