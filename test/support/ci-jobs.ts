// The git commands with which actions/checkout 7.0 and GitLab Runner 19.4 get a job's sources.
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { withLogin, type Login } from './gitea.ts';
import type { Sandbox } from './sandbox.ts';

export interface Job {
  /** The host's origin, and the repository's path there without `.git`. */
  host: string;
  project: string;
  login: Login;
  ref: string;
  commit: string;
  /** 0 stands for the whole history. */
  depth: number;
  filter?: string;
  submodules?: boolean;
}

export interface ActionsJob extends Job {
  lfs?: boolean;
  sparse?: string;
  /** Up to version 5 the action wrote its header into the configuration, and not into an included file. */
  inlineHeader?: boolean;
}

export interface GitLabJob extends Job {
  /** The flags `FF_GIT_URLS_WITHOUT_TOKENS` and `FF_USE_GIT_NATIVE_CLONE`. */
  tokenless?: boolean;
  nativeClone?: boolean;
}

/** The two settings of a GitLab Runner's `config.toml`. */
export interface GitLabSettings {
  cloneUrl?: string;
  preGetSourcesScript?: string;
}

/** The code block in `language` of docs/ci.md, with the examples' URLs replaced. The cache's URL includes its prefix. */
function documented(language: string, host: string, cache: string) {
  const page = readFileSync(join(import.meta.dirname, '../../docs/ci.md'), 'utf8');
  return page
    .split(`\`\`\`${language}\n`)[1]
    .split('```')[0]
    .replaceAll(/https:(\/\/(?:\S+@)?)cache\.example\.com\/\w+/g, (_, login) =>
      cache.replace('//', () => login),
    )
    .replaceAll(/https:\/\/(github|gitlab\.example)\.com/g, host);
}

/** What docs/ci.md adds to the `.gitconfig` of a runner for Actions. */
export const documentedGitConfig = (host: string, cache: string) => documented('ini', host, cache);

export function documentedGitLabSettings(host: string, cache: string): GitLabSettings {
  const toml = documented('toml', host, cache);
  return {
    cloneUrl: /clone_url = "(.*)"/.exec(toml)![1],
    preGetSourcesScript: /pre_get_sources_script = '''(.*)'''/s.exec(toml)![1],
  };
}

const flag = (name: string, value: unknown) => (value ? [`--${name}=${value}`] : []);

function actionsRefspecs({ ref, commit, depth }: Job) {
  const tracking = ref
    .replace('refs/heads/', 'refs/remotes/origin/')
    .replace('refs/pull/', 'refs/remotes/pull/');
  const own = ref.startsWith('refs/tags/') ? `+${ref}:${ref}` : ref ? `+${commit}:${tracking}` : commit;
  if (depth > 0) return [own];
  const all = ['+refs/heads/*:refs/remotes/origin/*', '+refs/tags/*:refs/tags/*'];
  return ref.startsWith('refs/pull/') ? [...all, own] : all;
}

/** Checks out into `folder` of the runner `box`. An empty `ref` asks for the commit alone. The token stays, as for later steps. */
export async function actionsCheckout(box: Sandbox, folder: string, job: ActionsJob) {
  const home = box.path(`${folder}-temp`);
  mkdirSync(home, { recursive: true });
  writeFileSync(`${home}/.gitconfig`, readFileSync(box.path('.gitconfig')));
  const env = { HOME: home, GIT_LFS_SKIP_SMUDGE: job.lfs ? undefined : '1' };
  const git = (...args: string[]) => box.gitBytes(folder, args, { env });

  if (existsSync(box.path(folder))) {
    await git('checkout', '--detach');
    await git('clean', '-ffdx');
    await git('reset', '--hard', 'HEAD');
  } else {
    mkdirSync(box.path(folder));
    await git('init');
    await git('remote', 'add', 'origin', `${job.host}/${job.project}`);
  }
  await git('config', '--local', 'gc.auto', '0');

  const credentials = `${home}/credentials.config`;
  const header = [
    `http.${job.host}/.extraheader`,
    `AUTHORIZATION: basic ${btoa(`x-access-token:${job.login.secret}`)}`,
  ];
  if (job.inlineHeader) {
    await git('config', '--local', ...header);
  } else {
    await git('config', '--file', credentials, ...header);
    await git('config', '--local', `includeIf.gitdir:${box.path(folder, '.git')}.path`, credentials);
  }

  if (job.lfs) await git('lfs', 'install', '--local');
  const deepen = job.depth === 0 && existsSync(box.path(folder, '.git/shallow')) ? ['--unshallow'] : [];
  const filter = job.filter ?? (job.sparse && 'blob:none');
  const options = [...flag('filter', filter), ...flag('depth', job.depth), ...deepen];
  const fetch = ['fetch', '--no-tags', '--prune', '--no-recurse-submodules', ...options];
  await git('-c', 'protocol.version=2', ...fetch, 'origin', ...actionsRefspecs(job));

  const branch = /^refs\/heads\/(.*)/.exec(job.ref)?.[1];
  const start = branch
    ? `refs/remotes/origin/${branch}`
    : job.ref.replace('refs/pull/', 'refs/remotes/pull/') || job.commit;
  if (job.lfs && !job.sparse) await git('lfs', 'fetch', 'origin', start);
  await git('sparse-checkout', ...(job.sparse ? ['set', job.sparse] : ['disable']));
  await git('checkout', '--progress', '--force', ...(branch ? ['-B', branch] : []), start);

  if (!job.submodules) return;
  await git('config', '--global', ...(job.inlineHeader ? header : ['include.path', credentials]));
  await git('config', '--global', `url.${job.host}/.insteadOf`, `git@${new URL(job.host).hostname}:`);
  await git('submodule', 'sync', '--recursive');
  const update = ['submodule', 'update', '--init', '--force', ...flag('depth', job.depth), '--recursive'];
  await git('-c', 'protocol.version=2', ...update);
}

/** The runner's own configuration, which gives git the job's token. */
function gitLabCredentials(job: GitLabJob, base: string, url: string) {
  if (job.tokenless) {
    const helper = 'helper = "!f() { echo password=$CI_JOB_TOKEN; }; f"';
    return `[credential "${new URL(base).origin}"]\nhelper =\n${helper}\nusername = gitlab-ci-token\n`;
  }
  const login = { user: 'gitlab-ci-token', secret: job.login.secret };
  const rules = [...new Set([url, base, job.host])].map(
    (plain) => `[url "${withLogin(plain, login)}"]\ninsteadOf = ${plain}\n`,
  );
  return rules.join('');
}

/** Runs the script of the `get_sources` stage for `folder` of the runner `box`. */
export async function gitLabGetSources(
  box: Sandbox,
  folder: string,
  job: GitLabJob,
  settings: GitLabSettings,
) {
  const base = settings.cloneUrl ?? job.host;
  const url = `${base}/${job.project}.git`;
  const temp = box.path(`${folder}-temp`);
  mkdirSync(`${temp}/template`, { recursive: true });
  const include = `[include]\npath = ${temp}/credentials\n`;
  writeFileSync(`${temp}/credentials`, `[transfer]\nbundleURI = true\n${gitLabCredentials(job, base, url)}`);
  writeFileSync(
    `${temp}/template/config`,
    `[fetch]\nrecurseSubmodules = false\n[credential]\ninteractive = never\n${include}`,
  );
  writeFileSync(`${temp}/global`, `[include]\npath = ${box.path('.gitconfig')}\n${include}`);
  if (job.nativeClone) rmSync(box.path(folder), { recursive: true, force: true });

  const depth = flag('depth', job.depth).join();
  const options = `--template "${temp}/template"`;
  const limits = `${depth} ${flag('filter', job.filter).join()}`;
  const refspecs = `+${job.commit}:refs/pipelines/1 +${job.ref}:${job.ref.replace('refs/heads/', 'refs/remotes/origin/')}`;
  const clone = `
    git clone --no-checkout ${url} ${folder} ${options} ${limits} --revision ${job.ref}
    cd ${folder}`;
  const fetch = `
    git init ${folder} ${options}
    cd ${folder}
    git remote add origin ${url} || git remote set-url origin ${url}
    git fetch origin --no-recurse-submodules ${refspecs} ${limits} --prune --quiet`;
  const submodules = `
    git submodule init
    git submodule sync --recursive
    git submodule foreach --recursive git reset --hard
    git -c include.path="${temp}/credentials" submodule update --init --recursive ${depth}
    git -c include.path="${temp}/credentials" submodule foreach --recursive git lfs pull`;
  const script = `
    ${settings.preGetSourcesScript ?? ''}
    export GIT_LFS_SKIP_SMUDGE=1
    ${job.nativeClone ? clone : fetch}
    git -c submodule.recurse=false checkout -f -q ${job.commit}
    git clean -ffdx
    git lfs pull
    ${job.submodules ? submodules : ''}`;
  const env = {
    CI_JOB_TOKEN: job.login.secret,
    GIT_CONFIG_GLOBAL: job.tokenless ? `${temp}/global` : undefined,
  };
  const { status, stderr } = await box.run('.', 'sh', ['-ec', script], { env });
  if (status !== 0) throw new Error(`get_sources exited with ${status}:\n${stderr}`);
}
