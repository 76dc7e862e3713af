// `npm run bench:regions -- PATH...`: reads and prefetches 80 ms from a repository's home. docs/regions-testing.md has the method.
import assert from 'node:assert/strict';
import { readdirSync, rmSync, statSync } from 'node:fs';
import { loadavg } from 'node:os';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { AgentClient } from '../../agent/client/index.ts';
import { startServer, untilItWorks } from '../cluster/servers.ts';
import { startFederation, type Federation } from '../regions/federation.ts';
import { ROUND_TRIP_MS, type Host } from '../regions/network.ts';
import { Sandbox } from '../support/sandbox.ts';
import { corpusOf, prepare, type Source } from './corpus.ts';
import { whenPrefetched } from './prefetches.ts';
import { allowedCores } from './processes.ts';
import { besideBest, figure, inTurns, median, printTable, type Row } from './report.ts';
import { serveCopy, SERVED } from './stage.ts';

const USAGE = `usage: npm run bench:regions -- PATH... [--runs N] [--pushes N] [--keep FOLDER]
  --runs N       of each clone; 3 by default
  --pushes N     for each kind of fetch and prefetch; 25 by default
  --keep FOLDER  keeps the repacked copies, and reuses them in later runs
This needs Linux, root, python3 and iproute2.`;

const [HOME, THIRD, FAR] = ['eu', 'us', 'asia'];

const options = {
  runs: { type: 'string', default: '3' },
  pushes: { type: 'string', default: '25' },
  keep: { type: 'string' },
} as const;
const { values, positionals } = parseArgs({ options, allowPositionals: true });
const from = process.env.INIT_CWD ?? '.';
const [runs, pushes] = [values.runs, values.pushes].map(Number);
if (positionals.length === 0 || !(runs > 0 && pushes > 0)) {
  console.error(USAGE);
  process.exit(2);
}

interface Stage extends Federation {
  box: Sandbox;
  branch: string;
  /** The URLs of git's own servers in the home's region. */
  peers: Record<string, string>;
  /** Runs git in a region. */
  git(region: string, cwd: string, ...args: string[]): Promise<string>;
  /** The URL of a region's node. */
  url(region: string): string;
}

type Rows = Record<string, Row>;

async function startGitServers(box: Sandbox, host: Host) {
  const served = box.path('served');
  const script = join(import.meta.dirname, 'regions-git-process.ts');
  const commands = [
    host.command(process.execPath, [...process.execArgv, script, served, host.address, '8000']),
    host.command('git', ['daemon', `--listen=${host.address}`, `--base-path=${served}`, '--export-all']),
  ];
  // They end with the network.
  for (const command of commands) await startServer(...command, box.path('git-servers.log'), box.env);
  const peers = {
    'http-backend': `http://${host.address}:8000/project.git`,
    'git daemon': `git://${host.address}/project.git`,
  };
  for (const url of Object.values(peers))
    await untilItWorks(() => host.box.git('.', 'ls-remote', url, 'HEAD'), 60);
  return peers;
}

async function setStage(box: Sandbox, source: Source): Promise<Stage> {
  const kept = values.keep ? resolve(from, values.keep) : box.path('kept');
  await serveCopy(box, (await prepare(box, source, kept)).repo);
  await box.git('.', 'config', '--global', 'maintenance.auto', 'false');
  // The far region loses its data before each first clone.
  const federation = await startFederation(box, { flags: ['--replace-stores'] });
  const { network, nodesOf, ask } = federation;
  const git = (region: string, cwd: string, ...args: string[]) => network.host(region).box.git(cwd, ...args);
  const url = (region: string) => nodesOf(region)[0].innerRepo();
  const branch = await box.git(SERVED, 'branch', '--show-current');
  await git(HOME, SERVED, 'push', '-q', '--mirror', url(HOME));
  await ask(HOME, { setHead: { branch: Buffer.from(`refs/heads/${branch}`) } });
  await ask(HOME, { repack: {} });
  return { ...federation, box, branch, git, url, peers: await startGitServers(box, network.host(HOME)) };
}

/** The same sample for each of git's servers, by its name. */
const forPeers = <T>({ peers }: Stage, sample: (url: string, name: string) => T) =>
  Object.fromEntries(Object.entries(peers).map(([name, url]) => [name, sample(url, name)]));

async function clones(stage: Stage, name: string): Promise<Rows> {
  const { box, git, url, cost, caughtUp, nodesOf } = stage;
  const expected = await box.git(SERVED, 'show-ref');
  const clone = (source: string) => async () => {
    // What the last clone left to be written must not slow this one.
    await box.run('.', 'sync', []);
    const { ms, bytes } = await cost(FAR, () => git(FAR, '.', 'clone', '-q', '--bare', source, 'clone'));
    assert.equal(await box.git('clone', 'show-ref'), expected);
    const folder = box.path('clone/objects/pack');
    const packs = readdirSync(folder).filter((file) => file.endsWith('.pack'));
    const size = packs.reduce((sum, file) => sum + statSync(join(folder, file)).size, 0);
    rmSync(box.path('clone'), { recursive: true });
    return { seconds: ms / 1000, share: (100 * bytes) / size };
  };
  const of = await inTurns(runs, {
    async first() {
      const [node] = nodesOf(FAR);
      await node.process.stop();
      rmSync(node.process.data, { recursive: true });
      await node.process.start();
      await stage.joined(node);
      return clone(url(FAR))();
    },
    warm: () => caughtUp(FAR).then(clone(url(FAR))),
    ...forPeers(stage, clone),
  });
  const peers = (field) => forPeers(stage, (_, peer) => of(peer, field));
  return {
    'The first clone in a region': besideBest(name, 's', of('first', 'seconds'), peers('seconds')),
    'A clone from a warm replica': besideBest(name, 's', of('warm', 'seconds'), peers('seconds')),
    'Bytes between regions during that clone, as a share of its pack': besideBest(
      name,
      '%',
      of('warm', 'share'),
      peers('share'),
    ),
  };
}

/** Makes the clone `pusher`, and returns a function that commits a line to it. */
async function startPusher({ box }: Stage) {
  await box.git('.', 'clone', '-q', SERVED, 'pusher');
  let commits = 0;
  return () => box.commit('pusher', { 'live.txt': `${++commits}\n` });
}

/** A clone that shares the objects of `pusher` as they are now, and follows the default branch at `url`. */
async function copyClone({ box, branch }: Stage, folder: string, url: string) {
  await box.git('.', 'clone', '-q', '--no-checkout', '--single-branch', '-b', branch, 'pusher', folder);
  await box.git(folder, 'remote', 'set-url', 'origin', url);
}

async function fetches(stage: Stage, name: string, commit: () => Promise<string>): Promise<Rows> {
  const { box, git, url, cost, caughtUp, branch } = stage;
  const readers = {
    replica: [FAR, url(FAR)],
    home: [HOME, url(HOME)],
    ...forPeers(stage, (peer) => [FAR, peer]),
  };
  for (const [reader, [, source]] of Object.entries(readers)) await copyClone(stage, reader, source);
  let tip: string;
  const fetch = (reader: string) => async () => {
    const sample = await cost(FAR, () => git(readers[reader][0], reader, 'fetch', '-q'));
    assert.equal(await box.git(reader, 'rev-parse', `origin/${branch}`), tip);
    return sample;
  };
  const of = await inTurns(pushes, {
    async push() {
      tip = await commit();
      for (const target of [url(HOME), box.path(SERVED)])
        await git(HOME, 'pusher', 'push', '-q', target, branch);
      await caughtUp(FAR);
    },
    ...Object.fromEntries(Object.keys(readers).map((reader) => [reader, fetch(reader)])),
  });
  const atHome = median(of('home', 'ms'));
  const roundTrips = of('replica', 'ms').map((ms) => (ms - atHome) / ROUND_TRIP_MS);
  return {
    'A fetch of one commit at a replica': besideBest(
      name,
      'ms',
      of('replica', 'ms'),
      forPeers(stage, (_, peer) => of(peer, 'ms')),
    ),
    'Its calls to other regions': [name, 'calls', of('replica', 'calls')],
    "Its time beyond that of the same fetch in the home's region": [name, 'round trips', roundTrips],
  };
}

async function prefetches(stage: Stage, name: string, commit: () => Promise<string>): Promise<Rows> {
  const { box, git, url, branch } = stage;
  await copyClone(stage, 'watched', url(FAR));
  box.defer(() => box.tryGit('.', ['dht', 'agent', 'stop']));
  await git(FAR, 'watched', 'dht', 'register');
  await git(FAR, 'watched', 'dht', 'prefetch');
  const agent = await AgentClient.join({ home: box.env.GIT_DHT_HOME });
  box.defer(() => agent.close());
  await agent.call('subscribe', {});
  // The third region has its replica before the first timed push.
  await git(THIRD, '.', 'ls-remote', url(THIRD), 'HEAD');
  await stage.caughtUp(THIRD);

  const pushIn = (region: string) => async () => {
    const id = await commit();
    const arrival = whenPrefetched(agent, id);
    const start = performance.now();
    await git(region, 'pusher', 'push', '-q', url(region), branch);
    const end = performance.now();
    const ms = (await arrival) - end;
    assert.equal(await box.git('watched', 'rev-parse', `refs/prefetch/remotes/origin/${branch}`), id);
    return { ms, pushMs: end - start };
  };
  const of = await inTurns(pushes, { home: pushIn(HOME), third: pushIn(THIRD) });
  return {
    'From the end of a push at the home until an agent in another region has prefetched it': [
      name,
      'ms',
      of('home', 'ms'),
    ],
    'The same for a push that a third region forwards': [name, 'ms', of('third', 'ms')],
    'The push at the home itself': [name, 'ms', of('home', 'pushMs')],
    'The forwarded push itself': [name, 'ms', of('third', 'pushMs')],
  };
}

async function measure(box: Sandbox, source: Source): Promise<Rows> {
  const stage = await setStage(box, source);
  const cloned = await clones(stage, source.name);
  const commit = await startPusher(stage);
  return {
    ...cloned,
    ...(await fetches(stage, source.name, commit)),
    ...(await prefetches(stage, source.name, commit)),
  };
}

let box = new Sandbox();
for (const signal of ['SIGINT', 'SIGTERM'])
  process.once(signal, () => box.dispose().finally(() => process.exit(130)));
const machine = `${allowedCores().length} cores; Node ${process.version}; ${await box.git('.', 'version')}`;
console.log(`${machine}; ${ROUND_TRIP_MS} ms between regions; load ${figure(loadavg()[0])} before the run`);
await box.dispose();

const measured: Rows[] = [];
for (const source of corpusOf(from, positionals, [])) {
  box = new Sandbox();
  measured.push(await measure(box, source).finally(() => box.dispose()));
  console.log(`${source.name} is done; load ${figure(loadavg()[0])}`);
}
console.log('\nEach figure is a median, with the best and the worst. The worst repository comes first.');
const badness = ([, , ours, theirs]: Row) => median(ours) / (theirs ? median(theirs) : 1);
for (const title of Object.keys(measured[0]))
  printTable(
    title,
    measured.map((rows) => rows[title]).sort((a, b) => badness(b) - badness(a)),
    "git's server at the home",
  );
