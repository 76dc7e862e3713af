// Runs a node or several regions, and an agent that keeps a clone current in a temporary folder, until it is stopped.
// It needs a build.
import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { CHECKOUT } from '../checkout.js';
import * as given from './arguments.js';
import { nextSteps } from './next-steps.js';
import { delayOptions, startNode, startRegions } from './nodes.js';
import { onOrphaned } from './parent.js';
import { Processes, SIGNAL_GRACE_MS } from './processes.js';
import { publish, readSource } from './source.js';

const BIN = join(CHECKOUT, 'dist', 'bin');
const GIT_DHT = join(BIN, 'git-dht');

function environment(home) {
  const userSettings = /^GIT_(CONFIG_(GLOBAL|SYSTEM|NOSYSTEM)|EXEC_PATH)$/;
  const kept = Object.entries(process.env).filter(
    ([name]) => !name.startsWith('GIT_') || userSettings.test(name),
  );
  return { ...Object.fromEntries(kept), GIT_DHT_HOME: home, no_proxy: '127.0.0.1' };
}

/** Runs until something fails, and then throws. */
async function demonstrate(processes, folder, repository) {
  const source = await readSource(processes, repository);
  const regions = given.regions && (await startRegions(processes, folder, given.regions));
  // With regions, the repository is pushed to the first, and the user is in the second.
  const [home, near = home] = regions ?? [await startNode(processes, folder)];
  const runAgent = [...(regions ? delayOptions(near.url) : []), GIT_DHT, 'agent', 'run'];
  const agent = await processes.serve('the agent', runAgent, [/^ready$/]);
  const gitDht = (...args) => processes.run(process.execPath, [GIT_DHT, ...args], { visible: true });

  const path = `demo/${source.name}.git`;
  const url = `${home.url}/${path}`;
  console.log(`Publishing ${source.path}, which is left as it is...`);
  if (source.note) console.log(source.note);
  await publish(processes, source, join(folder, 'scratch.git'), url);
  if (regions) await Promise.all(regions.slice(1).map((region) => region.read(path)));

  const clone = join(folder, 'clone');
  if (!(await gitDht('clone', url, clone)).ok) throw new Error('the clone failed, for the reason above');
  const { ok: hasIdentity } = await processes.run('git', ['-C', clone, 'var', 'GIT_COMMITTER_IDENT']);
  const teammate = join(folder, 'teammate');
  const agentHome = processes.env.GIT_DHT_HOME;
  console.log(nextSteps({ url, regions, path, bin: BIN, agentHome, folder, clone, teammate, hasIdentity }));

  const watched = gitDht('status', '--watch').then(() => new Error('the agent can no longer be watched'));
  const servers = regions?.map((region) => region.keepRunning(regions)) ?? [home.exited];
  throw await Promise.race([...servers, agent.exited, watched]);
}

const interrupted = new Promise((done) => {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => done());
  onOrphaned(done);
  // An output error means that the terminal or pipe has closed.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => done());
});
// npm runs scripts in the checkout, and sets INIT_CWD to the folder that the user was in.
const repository = given.path === undefined ? CHECKOUT : resolve(process.env.INIT_CWD ?? '.', given.path);
const folder = realpathSync(mkdtempSync(join(tmpdir(), 'git-dht-demo-')));
const processes = new Processes(environment(join(folder, 'agent')));

const failed = demonstrate(processes, folder, repository).catch((error) => delay(SIGNAL_GRACE_MS, error));
const failure = await Promise.race([interrupted, failed]);
if (failure) {
  console.error(
    `error: ${failure.message
      .trim()
      .replace(/[^\P{Cc}\n\t]/gu, '?')
      .replaceAll('\n', '\n  ')}`,
  );
  process.exitCode = 1;
}
await processes.stop();
rmSync(folder, { recursive: true, force: true, maxRetries: 10 });
if (!failure) console.log('\nStopped, and the temporary folder is deleted.');
