// `npm run bench:api -- [--keep FOLDER] [--samples N] [--repacked PATH]... PATH...`: compares the read API's answers with
// git's on each repository, and then times both. A folder given with --keep holds the loaded data for the next run.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { availableParallelism, loadavg } from 'node:os';
import { join, relative, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { ByteReader, encodeText } from '../../shared/bytes.ts';
import { apiClient, type Parameters } from '../support/api-client.ts';
import { compareWithGit } from '../support/api-comparison.ts';
import { NodeProcess } from '../support/node-process.ts';
import { Random } from '../support/random.ts';
import { Sandbox } from '../support/sandbox.ts';
import { corpusOf, prepare, type Prepared } from './corpus.ts';
import { besideBest, figure, printedTables, printHeading, printRow, timed } from './report.ts';
import { printSummary, type Result } from './summary.ts';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    keep: { type: 'string' },
    samples: { type: 'string', default: '10' },
    repacked: { type: 'string', multiple: true, default: [] },
  },
});
const from = process.env.INIT_CWD ?? '.';
const sources = corpusOf(from, positionals, values.repacked);
assert(
  sources.length > 0,
  'usage: npm run bench:api -- [--keep FOLDER] [--samples N] [--repacked PATH]... PATH...',
);

/** The node has repacked the repository, as git has, and starts with empty caches. */
async function loadedNode(box: Sandbox, { folder, repo }: Prepared) {
  const node = await new NodeProcess(box, join(folder, 'api-data')).start();
  const note = join(folder, 'api-data.txt');
  if (existsSync(note)) return node;
  await box.git('.', '-C', repo, 'push', '-q', '--mirror', node.repo());
  const head = await box.git('.', '-C', repo, 'symbolic-ref', '--short', 'HEAD');
  for (const args of [
    ['repo', 'set-head', node.repo(), head],
    ['repo', 'repack', node.repo()],
    ['agent', 'stop'],
  ])
    await box.git('.', 'dht', ...args);
  await node.stop();
  writeFileSync(note, `loaded at ${new Date().toISOString()}`);
  return node.start();
}

/** A `git cat-file --batch` that stays running, as Gitaly keeps them. It has no HTTP, no access check and no start. */
function catFile(box: Sandbox, repo: string) {
  const child = spawn('git', ['-C', repo, 'cat-file', '--batch'], {
    env: box.env,
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const output = new ByteReader(child.stdout);
  box.defer(() => child.stdin.end());
  return async (name: string) => {
    child.stdin.write(`${name}\n`);
    while (!output.buffered.includes('\n')) await output.fill(output.buffered.length + 1);
    const length =
      Number(
        output
          .take(output.buffered.indexOf('\n') + 1)
          .toString()
          .split(' ')[2],
      ) + 1;
    await output.fill(length);
    output.take(length);
  };
}

interface Case {
  query: Parameters;
  /** The commands that give the same answer. */
  git: string[][];
  /** The same for a running `cat-file`. */
  object?: string;
}

async function measure(box: Sandbox, repo: string, url: string) {
  const api = apiClient(url);
  const random = new Random('api');
  const git = (...args: string[]) => box.git('.', '-C', repo, ...args);
  const readObject = catFile(box, repo);
  const files = (await git('ls-tree', '-rz', 'HEAD'))
    .split('\0')
    .filter((line) => line.startsWith('100'))
    .map((line) => line.split('\t')[1]);
  const commits = (await git('rev-list', '--first-parent', 'HEAD')).split('\n');
  const ours = async (route: string, query: Parameters) => {
    // A page of a path's log may end before it has a commit.
    if (route === 'log' && query.path) return api.all(route, 'commits', query, 1);
    const response = await api.open(route, query);
    assert.equal(response.statusCode, 200);
    return once(response.resume(), 'end');
  };
  async function theirs(commands: string[][]) {
    for (const args of commands) {
      const child = spawn('git', ['-C', repo, ...args], {
        env: box.env,
        stdio: ['ignore', 'pipe', 'inherit'],
      });
      child.stdout.resume();
      assert.equal((await once(child, 'close'))[0], 0);
    }
  }
  /** Each run asks about something else, and the first `warmUps` of them are not counted. */
  async function row(work: string, route: string, [warmUps, runs]: number[], choose: (run: number) => Case) {
    const times = { ours: [], 'a git process': [], 'a running cat-file': [] };
    for (let run = 0; run < warmUps + runs; run++) {
      const { query, git, object } = choose(run);
      const sample = async (name: string, work: () => Promise<unknown>) => {
        const seconds = await timed(work);
        if (run >= warmUps) times[name].push(1000 * seconds);
      };
      await sample('ours', () => ours(route, query));
      await sample('a git process', () => theirs(git));
      if (object) await sample('a running cat-file', () => readObject(object));
    }
    const peers = Object.entries(times).filter(([name, list]) => name !== 'ours' && list.length > 0);
    printRow(...besideBest(work, 'ms', times.ours, Object.fromEntries(peers)));
  }
  const ofFile = (path: string): Case => ({
    query: { path: encodeText(path) },
    git: [['cat-file', 'blob', `HEAD:${path}`]],
    object: `HEAD:${path}`,
  });

  printHeading('The read API');
  await row('The first file after a start', 'raw', [0, 1], () => ofFile(random.pick(files)));
  await row('A random file', 'raw', [200, 300], () => ofFile(random.pick(files)));
  await row('A random commit', 'commit', [50, 100], () => {
    const rev = random.pick(commits);
    return { query: { rev }, git: [['cat-file', 'commit', rev]], object: rev };
  });
  await row('A folder', 'tree', [50, 100], () => {
    const path = random.pick(files).replace(/[^/]*$/, '');
    return { query: { path: encodeText(path) }, git: [['ls-tree', `HEAD:${path}`]], object: `HEAD:${path}` };
  });
  await row('1,000 refs', 'refs', [10, 20], () => ({
    query: {},
    git: [['for-each-ref', '--count=1000', '--format=%(objectname) %(refname)']],
  }));
  await row('100 commits of the log', 'log', [20, 50], () => {
    const rev = random.pick(commits);
    return { query: { rev }, git: [['rev-list', '--header', '-100', rev]] };
  });
  await row("A file's last commit", 'log', [5, 20], () => {
    const path = random.pick(files);
    return {
      query: { path: encodeText(path), limit: 1 },
      git: [['--literal-pathspecs', 'rev-list', '--header', '-1', 'HEAD', '--', path]],
    };
  });
  await row('A comparison over 20 commits', 'compare', [10, 30], () => {
    const at = random.below(Math.max(1, commits.length - 20));
    const [base, rev] = [commits[at + 20] ?? commits.at(-1), commits[at]];
    const git = [
      ['rev-list', '--count', '--left-right', `${base}...${rev}`],
      ['rev-list', '--header', '-100', `${base}..${rev}`],
      ['diff-tree', '-r', '--merge-base', base, rev],
    ];
    return { query: { base, rev }, git };
  });
  for (const format of ['tar', 'tar.gz', 'zip'])
    await row(`An archive as ${format}`, 'archive', [1, 3], (run) => {
      const rev = commits[run % commits.length];
      return { query: { rev, format }, git: [['archive', `--format=${format}`, rev]] };
    });
}

const results: Result[] = [];
for (const source of sources) {
  const box = new Sandbox();
  try {
    const prepared = await prepare(box, source, values.keep ? resolve(from, values.keep) : box.path('kept'));
    const node = await loadedNode(box, prepared);
    console.log(
      `\n## ${source.name}\n\n${await box.git('.', 'version')}; ${availableParallelism()} cores; load ${figure(loadavg()[0])}`,
    );
    await measure(box, prepared.repo, node.repo());
    const objects = Number(
      /in-pack: (\d+)/.exec(await box.git('.', '-C', prepared.repo, 'count-objects', '-v'))![1],
    );
    results.push({ name: source.name, objects, tables: printedTables.splice(0) });
    const samples = Number(values.samples);
    if (samples === 0) continue;
    const options = { seed: 1, samples, archives: Math.ceil(samples / 4), limit: 500, logLength: 300 };
    const counts = await compareWithGit(box, relative(box.root, prepared.repo), node.repo(), options);
    console.log(
      `\nEqual to git's: ${Object.entries(counts)
        .map(([kind, count]) => `${figure(count)} ${kind}`)
        .join(', ')}`,
    );
  } finally {
    await box.dispose();
  }
}
if (results.length > 1) printSummary(results);
