// Finds a repository's submodules, and the commits of theirs that its new commits name.
import { existsSync } from 'node:fs';
import { readdir, readFile, realpath } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { decodeText } from '../../shared/bytes.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { Repository } from './repository.ts';
import { toLines } from './run.ts';

export const GITLINK_MODE = '160000';

/** A change of a submodule's commit to `id`, which the superproject's `commit` makes. */
export interface Gitlink {
  commit: ObjectId;
  path: string;
  id: ObjectId;
}

/** A worktree's folder, and the part of the Git directory that is its own. */
interface Worktree {
  root: string;
  ownDir: string;
}

/** The worktrees that have, or have had, a submodule checked out. It starts no process. */
export async function worktreesWithSubmodules({ gitDir, path }: Repository): Promise<Worktree[]> {
  const worktrees = [{ root: path, ownDir: gitDir }];
  const names = await readdir(join(gitDir, 'worktrees')).catch(() => []);
  for (const ownDir of names.map((name) => join(gitDir, 'worktrees', name))) {
    const link = await readFile(join(ownDir, 'gitdir'), 'utf8').catch(() => undefined);
    if (link) worktrees.push({ root: dirname(resolve(ownDir, link.trim())), ownDir });
  }
  return worktrees.filter(
    ({ root, ownDir }) => existsSync(join(ownDir, 'modules')) || existsSync(join(root, '.gitmodules')),
  );
}

/** The submodules that Git keeps inside the repository's Git directory, at any depth. */
export async function allSubmodules(repository: Repository): Promise<Repository[]> {
  async function below(folder: string): Promise<Repository[]> {
    const found = new Repository(folder);
    if (found.exists()) return [found, ...(await allSubmodules(found))];
    const entries = await readdir(folder, { withFileTypes: true }).catch(() => []);
    const folders = entries.filter((entry) => entry.isDirectory());
    return (await Promise.all(folders.map(({ name }) => below(join(folder, name))))).flat();
  }
  const worktrees = await worktreesWithSubmodules(repository);
  return (await Promise.all(worktrees.map(({ ownDir }) => below(join(ownDir, 'modules'))))).flat();
}

/** The changes of submodules in `commits`, found as `git fetch` finds them. */
export async function changedGitlinks(
  repository: Repository,
  commits: ObjectId[],
  signal: AbortSignal,
): Promise<Gitlink[]> {
  const args = [
    'diff-tree',
    '--stdin',
    '-r',
    '-c',
    '--root',
    '--raw',
    '-z',
    '--no-renames',
    '--ignore-submodules=none',
  ];
  const fields = (await repository.git(args, { input: toLines(commits), signal })).split('\0');
  const links: Gitlink[] = [];
  for (let [at, commit] = [0, '']; at < fields.length; at++) {
    // A change has a colon for each parent, the modes of the parents and of the result, and then their ids.
    const [, colons, rest] = /^(:+)(.*)/.exec(fields[at]) ?? [];
    if (!colons) commit = fields[at];
    else {
      const [words, path] = [rest.split(' '), decodeText(fields[++at])];
      if (words[colons.length] === GITLINK_MODE)
        links.push({ commit, path, id: words[2 * colons.length + 1] });
    }
  }
  return links;
}

/**
 * The initialised copies of the submodule that `link` changes. Each worktree has its own. It is `inaccessible` if a
 * worktree has neither a copy nor an empty folder in its place, which `git fetch` reports as an error.
 */
export async function findSubmodules(
  repository: Repository,
  worktrees: Worktree[],
  { commit, path }: Gitlink,
  signal: AbortSignal,
): Promise<{ copies: Repository[]; inaccessible: boolean }> {
  async function namesIn(source: string): Promise<string[]> {
    const args = ['config', source, '--no-includes', '-z', '--get-regexp', '^submodule\\..*\\.path$'];
    const entries = decodeText(await repository.git(args, { signal }).catch(() => '')).split('\0');
    return entries
      .map((entry) => entry.split('\n'))
      .flatMap(([key, value]) => (value === path ? key.slice('submodule.'.length, -'.path'.length) : []));
  }
  // The names and the path come from the remote, and must not lead out of the repository.
  const isInside = (name: string): boolean => !name.split(/[/\\]/).includes('..');
  if (!isInside(path)) return { copies: [], inaccessible: false };
  // A partial clone may lack the commit's own .gitmodules.
  const newNames = await namesIn(`--blob=${commit}:.gitmodules`);
  const gitDirs = new Set<string>();
  let inaccessible = false;
  for (const { root, ownDir } of worktrees) {
    const names = await namesIn(`--file=${join(root, '.gitmodules')}`);
    const kept = [...newNames, ...names].filter(isInside).map((name) => join(ownDir, 'modules', name));
    const found = (await Promise.all([...kept, join(root, path, '.git')].map(gitDirAt))).flat();
    for (const gitDir of found) if (gitDir !== repository.gitDir) gitDirs.add(gitDir);
    if (found.length === 0 && names.length > 0)
      inaccessible ||= await readdir(join(root, path)).then(
        ({ length }) => length > 0,
        () => true,
      );
  }
  return { copies: [...gitDirs].map((gitDir) => new Repository(gitDir)), inaccessible };
}

/** The Git directory at `path`, if there is one. The `.git` of a checked-out submodule is mostly a file that names it. */
async function gitDirAt(path: string): Promise<string[]> {
  const text = await readFile(path, 'utf8').catch(() => '');
  const gitDir = resolve(dirname(path), /^gitdir: (.*)/.exec(text)?.[1] ?? path);
  return new Repository(gitDir).exists() ? [await realpath(gitDir)] : [];
}
