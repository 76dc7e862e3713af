// Runners that are set up as docs/ci.md says get the same sources through the cache as others get from the host.
import { appendFileSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { createHash } from 'node:crypto';
import { dirname, join, relative } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import {
  actionsCheckout,
  documentedGitConfig,
  documentedGitLabSettings,
  gitLabGetSources,
  type ActionsJob,
  type GitLabJob,
} from '../support/ci-jobs.ts';
import type { Login } from '../support/gitea.ts';
import { noise } from '../support/noise.ts';
import { Sandbox } from '../support/sandbox.ts';
import { LFS_ATTRIBUTES, machine, startHost, type Host } from './host.ts';

const box = new Sandbox();
let host: Host;
let login: Login;
/** The commits of `team/app` that the jobs of the current round ask for. */
let commits: { main: string; parent: string; pull: string };
let round = 0;

const large = (name: string) => noise(`${name} ${round}`, 100_000);
const digest = (bytes: Buffer) => createHash('sha256').update(bytes).digest('hex');

async function setSubmodule(repo: string, path: string, url: string, commit: string) {
  mkdirSync(host.author.path(repo, path), { recursive: true });
  await host.author.git(repo, 'config', '-f', '.gitmodules', `submodule.${path}.path`, path);
  await host.author.git(repo, 'config', '-f', '.gitmodules', `submodule.${path}.url`, url);
  await host.author.git(repo, 'update-index', '--add', '--cacheinfo', `160000,${commit},${path}`);
}

/** Changes every repository. `app` has `lib` by a relative URL, and `lib` has `nested` by an absolute one. */
async function pushRound() {
  round++;
  const { author } = host;
  // The submodule's commit is not the tip of a branch, so a shallow update fetches it by id.
  const nested = await author.commit('nested', { ...LFS_ATTRIBUTES, 'data.bin': large('nested') });
  await host.push('nested', { README: `nested ${round}` });
  await setSubmodule('lib', 'nested', `${host.url}/team/nested.git`, nested);
  await setSubmodule('app', 'lib', '../lib.git', await host.push('lib', { README: `lib ${round}` }));
  const files = { ...LFS_ATTRIBUTES, 'assets/logo.bin': large('logo'), 'docs/manual.bin': large('manual') };
  const parent = await author.commit('app', { ...files, 'docs/index.md': `docs ${round}` });
  await author.git('app', 'tag', '-am', 'release', `v${round}`);
  const main = await host.push('app', { 'src/main.c': `main ${round}` });
  await host.untilFilled('app');
  // A push to refs/for/ opens a pull request without a branch, so only refs/pull/ leads to its commit.
  const pull = await author.commit('app', { 'src/proposal.c': `proposal ${round}` });
  await author.git('app', 'push', '-q', 'origin', `HEAD:refs/for/main/topic-${round}`);
  await author.git('app', 'reset', '-q', '--hard', main);
  commits = { main, parent, pull };
}

function runner(gitConfig = '') {
  const own = machine(box);
  appendFileSync(own.path('.gitconfig'), gitConfig);
  return own;
}

/** The runners' programs that have reached the host. The node has a name of its own. */
const clientsOfHost = () =>
  new Set([...host.userAgents].flatMap((name) => /^git(-lfs)?(?=\/\d\.)/.exec(name!)?.[0] ?? []));

/** The hash of each file in the work tree, and the refs and history of each repository in it. */
async function contentsOf(own: Sandbox) {
  const contents: Record<string, string> = {};
  for (const entry of readdirSync(own.path('work'), { recursive: true, withFileTypes: true })) {
    const path = relative(own.path('work'), join(entry.parentPath, entry.name));
    if (entry.name === '.git') {
      const git = (...args: string[]) => own.git(join('work', dirname(path)), ...args);
      await git('fsck', '--connectivity-only');
      const objects = await git('rev-list', '--objects', '--missing=print', '--all');
      contents[path] = `${await git('show-ref', '--head')}\n${objects.split('\n').sort().join('\n')}`;
    } else if (entry.isFile() && !path.startsWith('.git/')) {
      contents[path] = digest(readFileSync(own.path('work', path)));
    }
  }
  return contents;
}

const base = () => ({
  host: host.url,
  project: 'team/app',
  login,
  ref: 'refs/heads/main',
  commit: commits.main,
  depth: 1,
});
const pullRequest = () => ({ ref: `refs/pull/${round}/head`, commit: commits.pull });

interface Scenario {
  gitConfig(): string;
  /** Returns the job's commit. */
  run(own: Sandbox, cached: boolean): Promise<string>;
  /** The LFS files that the job must get, with the names of their contents. */
  lfsFiles: Record<string, string>;
}

const actions = (options: () => Partial<ActionsJob>, lfsFiles = {}): Scenario => ({
  lfsFiles,
  gitConfig: () => documentedGitConfig(host.url, host.cache),
  async run(own) {
    const job = { ...base(), ...options() };
    await actionsCheckout(own, 'work', job);
    return job.commit;
  },
});

const gitLab = (options: () => Partial<GitLabJob>, lfsFiles = {}): Scenario => ({
  lfsFiles,
  gitConfig: () => '',
  async run(own, cached) {
    const job = { ...base(), ...options() };
    await gitLabGetSources(own, 'work', job, cached ? documentedGitLabSettings(host.url, host.cache) : {});
    return job.commit;
  },
});

const MANUAL = { 'docs/manual.bin': 'manual' };
const ALL_LFS = { ...MANUAL, 'assets/logo.bin': 'logo', 'lib/nested/data.bin': 'nested' };
const SCENARIOS = {
  'actions/checkout with submodules and LFS': actions(() => ({ submodules: true, lfs: true }), ALL_LFS),
  'actions/checkout of a pull request, shallow and then whole': actions(() => ({
    ...pullRequest(),
    depth: round === 1 ? 1 : 0,
  })),
  'actions/checkout of a sparse tree with LFS': actions(() => ({ sparse: 'docs', lfs: true }), MANUAL),
  'actions/checkout 5 of an id without trees, and then of a tag': actions(() => ({
    ref: round === 1 ? '' : `refs/tags/v${round}`,
    commit: commits.parent,
    filter: 'tree:0',
    inlineHeader: true,
  })),
  'GitLab Runner with submodules and LFS': gitLab(() => ({ depth: 2, submodules: true }), ALL_LFS),
  'GitLab Runner with a partial clone of a merge request, and no token in its URLs': gitLab(
    () => ({ ...pullRequest(), depth: 20, filter: 'blob:none', tokenless: true, nativeClone: true }),
    MANUAL,
  ),
};
const runners: Record<string, { direct: Sandbox; cached: Sandbox }> = {};

beforeAll(async () => {
  host = await startHost(box);
  login = await host.gitea.addUser('job');
  for (const name of ['app', 'lib', 'nested']) await host.addRepository(name, login);
  for (const name of ['lib', 'nested']) host.removeHooks(name);
  for (const [name, { gitConfig }] of Object.entries(SCENARIOS))
    runners[name] = { direct: runner(), cached: runner(gitConfig()) };
});
afterAll(() => box.dispose());

describe.each(['in a new folder', 'in the same folder after a push'])('%s', () => {
  beforeAll(async () => {
    await pushRound();
    await Promise.all(Object.entries(SCENARIOS).map(([name, { run }]) => run(runners[name].direct, false)));
    expect(clientsOfHost()).toEqual(new Set(['git', 'git-lfs']));
    host.userAgents.clear();
  });

  test.concurrent.for(Object.entries(SCENARIOS))('%s', async ([name, { run, lfsFiles }], { expect }) => {
    const { direct, cached } = runners[name];
    const commit = await run(cached, true);
    const contents = await contentsOf(cached);
    expect(contents).toEqual(await contentsOf(direct));
    expect(await cached.git('work', 'rev-parse', 'HEAD')).toBe(commit);
    for (const [path, content] of Object.entries(lfsFiles))
      expect(contents[path], path).toBe(digest(large(content)));
    expect(clientsOfHost()).toEqual(new Set());
  });
});

test("the helper gives a job's token to no other prefix, and to no helper that stores it", async () => {
  const own = runner(`[credential]\nhelper = store\n${documentedGitConfig(host.url, host.cache)}`);
  await actionsCheckout(own, 'work', { ...base(), lfs: true });
  const other = `${host.cache}-2/team/app.git`;
  expect((await own.tryGit('work', ['ls-remote', other])).stderr).toContain('could not read Username');
  await own.git('work', 'remote', 'add', 'other', other);
  await own.run('work', 'rm', ['-r', '.git/lfs/objects']);
  expect((await own.tryGit('work', ['lfs', 'fetch', 'other', 'HEAD'])).stderr).toMatch(
    /credentials for .* not found/,
  );
  expect(readdirSync(own.root)).not.toContain('.git-credentials');
});
