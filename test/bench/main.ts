// `npm run bench -- PATH...`: Git DHT beside git and Gitea, in one run. docs/performance.md has the method.
import { cpus, loadavg } from 'node:os';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { Sandbox } from '../support/sandbox.ts';
import { clones } from './clones.ts';
import { onCluster } from './cluster.ts';
import { copyFiles, corpusOf, prepare, type Prepared, type Source } from './corpus.ts';
import { developerClones } from './developer.ts';
import { fetches } from './fetches.ts';
import { firstPush } from './first-push.ts';
import { giteaVersion } from './gitea.ts';
import { growth } from './growth.ts';
import { largeRepository, repack } from './large-repository.ts';
import { keptData, keptDataOrigin, loadNode } from './load.ts';
import { manyAgents } from './many-agents.ts';
import { manyRefs } from './many-refs.ts';
import { manyRepositories } from './many-repositories.ts';
import { mixed } from './mixed.ts';
import { manyBranches, prefetches } from './prefetches.ts';
import { pushes, wideTrees } from './pushes.ts';
import { printedTables, printTable, type Row } from './report.ts';
import { withServers, type Servers } from './servers.ts';
import { serving } from './serving.ts';
import { smallPushes } from './small-pushes.ts';
import { serveCopy, SERVED, setStage, type Stage } from './stage.ts';
import { printSummary, type Result } from './summary.ts';

const table = (title: string, rows: (stage: Stage) => Promise<Row[]>) => async (stage: Stage) =>
  printTable(title, await rows(stage));

const onOwnServers =
  (title: string, rows: (servers: Servers) => Promise<Row[]>, other = 'The better peer') =>
  async (stage: Stage, prepared: Prepared) =>
    printTable(title, await withServers(stage, prepared, rows), other);

const developers = new WeakMap<Stage, ReturnType<typeof developerClones>>();
const asDeveloper = (group: typeof fetches) => async (stage: Stage) => {
  if (!developers.has(stage)) developers.set(stage, developerClones(stage));
  return group(stage, await developers.get(stage)!);
};

/** In the order in which they run, by what they need. */
const GROUPS = {
  /** These make their own repositories, so they run once for a corpus. */
  generated: {
    trees: wideTrees,
    refs: manyRefs,
    branches: manyBranches,
    repositories: manyRepositories,
    growth,
  },
  emptyNode: {
    first: table('First push, by stock git', firstPush),
  },
  loadedNode: {
    clones,
    fetches: asDeveloper(fetches),
    pushes: asDeveloper(pushes),
    prefetches: asDeveloper(prefetches),
    agents: table('1,000 subscribed agents, and one push', manyAgents),
    cluster: table('On etcd and Ceph', onCluster),
    writers: table('Pushes, on the server', smallPushes),
  },
  loadedData: {
    serving: onOwnServers('Whole fetches, on the server', serving),
    large: onOwnServers('One new commit, and memory', largeRepository),
    repack: onOwnServers('A repack', repack),
    mixed: onOwnServers('A mixed load under a memory cap', mixed, 'No peer'),
  },
};
const NAMES = Object.values(GROUPS).flatMap(Object.keys);
const NEED_GITEA = ['serving', 'large', 'repack', 'growth'];

const USAGE = `usage: npm run bench -- PATH... [--repacked PATH]... [--runs N] [--only GROUP,...] [--keep FOLDER [--reload]]
  PATH             a SHA-1 repository, of which the branches and tags are copied and fully repacked
  --repacked PATH  one that has a single pack with a bitmap, which is copied as it is
  --only           of ${NAMES.join()}
  --keep FOLDER    keeps those copies and the node's loaded data, and reuses them in later runs
  --reload         loads the node's data again, though it is kept
This needs Linux, and \`gitea\` on PATH for ${NEED_GITEA.join(', ')}.`;

function quit(message: string): never {
  console.error(message);
  process.exit(2);
}

function readArguments() {
  const options = {
    runs: { type: 'string', default: '5' },
    only: { type: 'string', default: NAMES.join() },
    repacked: { type: 'string', multiple: true },
    keep: { type: 'string' },
    reload: { type: 'boolean' },
  } as const;
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  const from = process.env.INIT_CWD ?? '.';
  const corpus = corpusOf(from, positionals, values.repacked ?? []);
  const only = values.only.split(',');
  if (corpus.length === 0 || !/^[1-9]\d*$/.test(values.runs) || only.some((name) => !NAMES.includes(name)))
    quit(USAGE);
  const gitea = only.some((name) => NEED_GITEA.includes(name)) ? giteaVersion() : undefined;
  const keep = values.keep && resolve(from, values.keep);
  return { corpus, only, gitea, keep, runs: Number(values.runs), reload: values.reload };
}

let settings: ReturnType<typeof readArguments>;
try {
  settings = readArguments();
} catch (error) {
  quit(`${error.message}\n\n${USAGE}`);
}
const chosen = (groups: object) => Object.entries(groups).filter(([name]) => settings.only.includes(name));

/** A failure costs only its own rows, and fails the run at the end. */
const failures: string[] = [];
async function attempt(name: string, work: () => Promise<unknown>) {
  try {
    await work();
  } catch (error) {
    console.error(`\n${name} failed:`, error);
    failures.push(name);
  }
}

/** Prints the tables of one repository, and adds them to `results`. */
async function measure(box: Sandbox, source: Source, results: Result[]) {
  const prepared = await prepare(box, source, settings.keep ?? box.path('kept'));
  await serveCopy(box, prepared.repo);
  const stage = await setStage(box, settings.runs);
  const run = (name: string, group) => attempt(`${name} on ${source.name}`, () => group(stage, prepared));
  for (const [name, group] of source === settings.corpus[0] ? chosen(GROUPS.generated) : []) {
    await run(name, group);
    await stage.wipe();
  }

  const objects = Number(/in-pack: (\d+)/.exec(await box.git(SERVED, 'count-objects', '-v'))![1]);
  console.log(
    `\n## ${source.name}\n\n${objects.toLocaleString('en')} objects. The peers' copy ${prepared.origin}.`,
  );
  printedTables.length = 0;
  for (const [name, group] of chosen(GROUPS.emptyNode)) {
    await run(name, group);
    await stage.wipe();
  }

  const [onStage, onCopies] = [chosen(GROUPS.loadedNode), chosen(GROUPS.loadedData)];
  if (onStage.length + onCopies.length > 0) {
    const origin = settings.reload ? undefined : keptDataOrigin(prepared);
    if (origin)
      console.log(
        `The node's data is reused, as ${origin}. Only --reload measures its first push and repack.`,
      );
    else printTable('Loading the node', await loadNode(stage, prepared));
    if (origin && onStage.length > 0) {
      await stage.server.stop();
      await copyFiles(box, keptData(prepared), stage.server.data);
      await stage.server.start();
    }
    for (const [name, group] of onStage) await run(name, group);
    await box.tryGit('.', ['dht', 'agent', 'stop']);
    await stage.server.stop();
    for (const [name, group] of onCopies) await run(name, group);
  }
  results.push({ name: source.name, objects, tables: printedTables.splice(0) });
}

let box = new Sandbox();
for (const signal of ['SIGINT', 'SIGTERM'])
  process.once(signal, () => box.dispose().finally(() => process.exit(130)));
const versions = [`Node ${process.version}`, await box.git('.', 'version')];
if (settings.gitea) versions.push(`Gitea ${settings.gitea}`);
console.log(`${cpus().length} × ${cpus()[0].model}; ${versions.join('; ')}`);
console.log(`Medians, with the range of the runs. Load average at the start: ${loadavg()[0]}`);
await box.dispose();

const results: Result[] = [];
for (const source of settings.corpus) {
  box = new Sandbox();
  await attempt(source.name, () => measure(box, source, results));
  await box.dispose();
}
if (results.length > 1) printSummary(results);
if (failures.length > 0) {
  console.error(`\nFailed, and so left out: ${failures.join('; ')}`);
  process.exitCode = 1;
}
