// `npm run bench:ci -- PATH...`: 50 CI jobs after a push, through a cache and directly. docs/performance.md has the method.
import assert from 'node:assert/strict';
import { appendFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { loadavg } from 'node:os';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { actionsCheckout, documentedGitConfig } from '../support/ci-jobs.ts';
import { latencyProxy } from '../support/latency-proxy.ts';
import { NodeProcess } from '../support/node-process.ts';
import { Sandbox } from '../support/sandbox.ts';
import { corpusOf, prepare, type Source } from './corpus.ts';
import { giteaVersion, startGitea } from './gitea.ts';
import { allowedCores, treeCpuSeconds } from './processes.ts';
import { figure, inTurns, median, spread } from './report.ts';
import { ROUND_TRIP_MS } from './stage.ts';

const JOBS = 50;
const PROJECT = 'bench/project';
const USAGE = `usage: npm run bench:ci -- PATH... [--mbit N,...] [--runs N] [--keep FOLDER]
  --mbit N,...   the bandwidths of the link, in Mbit/s (default 100,20)
  --keep FOLDER  keeps the repacked copies, and reuses them in later runs
This needs Linux, and \`gitea\` on PATH.`;

function readArguments() {
  const options = {
    mbit: { type: 'string', default: '100,20' },
    runs: { type: 'string', default: '3' },
    keep: { type: 'string' },
  } as const;
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  const from = process.env.INIT_CWD ?? '.';
  const [links, runs] = [values.mbit.split(',').map(Number), Number(values.runs)];
  assert(positionals.length > 0, 'Give at least one repository.');
  assert(
    [...links, runs].every((value) => value > 0),
    '--mbit and --runs take positive numbers.',
  );
  const keep = values.keep && resolve(from, values.keep);
  return { corpus: corpusOf(from, positionals, []), links, runs, keep, gitea: giteaVersion() };
}

/** The rows of one repository on one link. */
async function measure(box: Sandbox, source: Source, megabits: number) {
  const { repo } = await prepare(box, source, settings.keep ?? box.path('kept'));
  const gitea = await startGitea(box, repo, allowedCores(), true);
  const link = await latencyProxy(box, gitea.url, ROUND_TRIP_MS, megabits);
  const logins = await Promise.all(
    Array.from({ length: JOBS }, () => gitea.server.addToken(gitea.server.admin.user)),
  );
  const node = new NodeProcess(box, undefined, ['--upstream', `host=${link.url}`]);
  const gitConfig = readFileSync(box.path('.gitconfig'));
  await box.git('.', 'clone', '-q', '--shared', repo, 'author');
  const ref = await box.git('author', 'symbolic-ref', 'HEAD');
  let pushes = 0;

  /** Pushes a commit, and then times the jobs from their common start until the last has ended. */
  async function pipeline(cached: boolean) {
    const change = `Change ${++pushes}\n`;
    const commit = await box.commit('author', { 'benchmark.txt': change });
    // Gitea may be unable to write to its repository, so that gets the commit from a local push.
    await box.git('author', 'push', '-q', box.path(gitea.folder), ref);
    writeFileSync(box.path('.gitconfig'), gitConfig);
    if (cached) appendFileSync(box.path('.gitconfig'), documentedGitConfig(link.url, `${node.url}/host`));
    const job = { host: link.url, project: PROJECT, ref, commit, depth: 1 };
    const cpu = () => [process.pid, gitea.pid, node.pid].map((pid) => (pid ? treeCpuSeconds(pid) : 0));

    const before = cpu();
    const { seconds, down } = await link.measure(() =>
      Promise.all(logins.map((login, at) => actionsCheckout(box, `jobs/${at}`, { ...job, login }))),
    );
    const [all, host, cache] = cpu().map((used, at) => used - before[at]);

    for (const at of logins.keys()) {
      assert.equal(await box.git(`jobs/${at}`, 'rev-parse', 'HEAD'), commit);
      assert.equal(await box.git(`jobs/${at}`, 'ls-files', '--deleted'), '');
      assert.equal(readFileSync(box.path(`jobs/${at}/benchmark.txt`), 'utf8'), change);
    }
    rmSync(box.path('jobs'), { recursive: true });
    return { seconds, megabytes: down / 1e6, jobs: all - host - cache, host, cache };
  }

  const of = await inTurns(settings.runs, {
    direct: () => pipeline(false),
    async cold() {
      await node.stop();
      rmSync(node.data, { recursive: true, force: true });
      await node.start();
      return pipeline(true);
    },
    warm: () => pipeline(true),
  });
  return (['warm', 'cold'] as const).map((state) => {
    const gain = median(of('direct', 'seconds')) / median(of(state, 'seconds'));
    const pair = (field: 'megabytes' | 'host' | 'jobs') =>
      `${figure(median(of(state, field)))} (${figure(median(of('direct', field)))})`;
    const times = [spread(of(state, 'seconds'), 's'), spread(of('direct', 'seconds'), 's'), figure(gain)];
    const cells = [
      source.name,
      ...times,
      pair('megabytes'),
      pair('jobs'),
      pair('host'),
      figure(median(of(state, 'cache'))),
    ];
    return { title: `${megabits} Mbit/s, ${state} cache`, gain, line: `| ${cells.join(' | ')} |` };
  });
}

let settings: ReturnType<typeof readArguments>;
try {
  settings = readArguments();
} catch (error) {
  console.error(`${error.message}\n\n${USAGE}`);
  process.exit(2);
}

let box = new Sandbox();
for (const signal of ['SIGINT', 'SIGTERM'])
  process.once(signal, () => box.dispose().finally(() => process.exit(130)));
console.log(
  `${allowedCores().length} cores; Node ${process.version}; ${await box.git('.', 'version')}; Gitea ${settings.gitea}`,
);
console.log(
  `${JOBS} jobs, with a round trip of ${ROUND_TRIP_MS} ms. Load average at the start: ${loadavg()[0]}`,
);
await box.dispose();

const rows: Awaited<ReturnType<typeof measure>> = [];
for (const source of settings.corpus) {
  for (const megabits of settings.links) {
    box = new Sandbox();
    const measured = await measure(box, source, megabits).finally(() => box.dispose());
    for (const { title, line } of measured) console.error(`${title} ${line}`);
    rows.push(...measured);
  }
}
console.log('\nThe worst repository comes first. Figures in brackets are those of the direct jobs.');
for (const title of new Set(rows.map((row) => row.title))) {
  console.log(`\n### ${title}\n`);
  console.log(
    "| Repository | Through the cache | Directly | Times as fast | MB on the link | The jobs' CPU, s | The host's | The node's |",
  );
  console.log(`${'| --- '.repeat(8)}|`);
  for (const { line } of rows.filter((row) => row.title === title).sort((a, b) => a.gain - b.gain))
    console.log(line);
}
