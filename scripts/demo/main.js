// Runs a node and an agent, and keeps a clone current in a temporary folder, until it is stopped. It needs a build.
import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { CHECKOUT } from '../checkout.js';
import { nextSteps } from './next-steps.js';
import { onOrphaned } from './parent.js';
import { Processes } from './processes.js';
import { publish, readSource } from './source.js';

const USAGE = `usage: npm start [-- PATH]

Publishes the Git repository at PATH, or this checkout, to a temporary node, and keeps a clone of it current.`;
const BIN = join(CHECKOUT, 'dist', 'bin');
const GIT_DHT = join(BIN, 'git-dht');
/** Ctrl-C can end a child just before this process receives the signal. */
const SIGNAL_GRACE_MS = 100;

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
  const serve = ['serve', '--listen', '127.0.0.1:0', '--data', join(folder, 'node')];
  const node = await processes.serve(
    'the node',
    [join(BIN, 'git-dht-node'), ...serve],
    /^listening on (\S+)$/,
  );
  const agent = await processes.serve('the agent', [GIT_DHT, 'agent', 'run'], /^ready$/);
  const gitDht = (...args) => processes.run(process.execPath, [GIT_DHT, ...args], { visible: true });

  const url = `${node.match[1]}/demo/${source.name}.git`;
  console.log(`Publishing ${source.path}, which is left as it is...`);
  if (source.note) console.log(source.note);
  await publish(processes, source, join(folder, 'scratch.git'), url);

  const clone = join(folder, 'clone');
  if (!(await gitDht('clone', url, clone)).ok) throw new Error('the clone failed, for the reason above');
  const { ok: hasIdentity } = await processes.run('git', ['-C', clone, 'var', 'GIT_COMMITTER_IDENT']);
  const teammate = join(folder, 'teammate');
  console.log(
    nextSteps({ url, bin: BIN, home: processes.env.GIT_DHT_HOME, folder, clone, teammate, hasIdentity }),
  );

  const watched = gitDht('status', '--watch').then(() => new Error('the agent can no longer be watched'));
  throw await Promise.race([node.exited, agent.exited, watched]);
}

const args = process.argv.slice(2);
if (args.length > 1 || args[0]?.startsWith('-')) {
  const asked = args.includes('-h') || args.includes('--help');
  (asked ? console.log : console.error)(USAGE);
  process.exit(asked ? 0 : 2);
}

const interrupted = new Promise((done) => {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => done());
  onOrphaned(done);
  // An output error means that the terminal or pipe has closed.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => done());
});
// npm runs scripts in the checkout, and sets INIT_CWD to the folder that the user was in.
const repository = args.length > 0 ? resolve(process.env.INIT_CWD ?? '.', args[0]) : CHECKOUT;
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
