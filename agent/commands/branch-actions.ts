// Runs the user's own git on commits that are on this machine already: with the user's hooks and settings, and offline.
import { execGit } from '../../platform/spawn-git.ts';
import { DhtError } from '../../shared/errors.ts';
import { BRANCHES } from '../../shared/git/ref-name.ts';
import { foregroundEnvironment } from '../client/environment.ts';

/** A commit, and the remote's branch whose newest value it is, if it was chosen as that. */
export interface Target {
  id: string;
  branch?: { name: string; source: string };
}

/** `conflicts` means that git has stopped, and waits for the user to resolve them. */
export type ActionOutcome = 'done' | 'conflicts';

function run(cwd: string, args: string[]): ReturnType<typeof execGit> {
  // Nobody could answer an editor or a prompt that git starts from here.
  const env = { ...foregroundEnvironment(), GIT_EDITOR: 'true', GIT_TERMINAL_PROMPT: '0' };
  return execGit(args, { cwd, env });
}

async function git(cwd: string, ...args: string[]): Promise<string> {
  const { status, stdout, stderr } = await run(cwd, args);
  if (status === 0) return stdout.toString().trim();
  const lines = (stderr.trim() || stdout.toString())
    .split(/\s*[\r\n]\s*/)
    .filter((line) => line && !/^hint:/.test(line));
  const cause = lines.map((line) => line.replace(/^(error|fatal): /, '')).join(' ');
  throw new DhtError('git-failed', `git ${args[0]} failed: ${cause}`, { command: args[0] });
}

async function succeeds(cwd: string, ...args: string[]): Promise<boolean> {
  return (await run(cwd, args)).status === 0;
}

/** Moves a branch's remote-tracking ref to the prefetched value, as a fetch would. Returns the name to give to git. */
async function fetchFromDisk(cwd: string, { id, branch }: Target): Promise<string> {
  if (!branch) return id;
  const tracking = `refs/remotes/${branch.name}`;
  const current = (await run(cwd, ['rev-parse', '--quiet', '--verify', tracking])).stdout.toString().trim();
  if (current !== id) {
    // If the branch has moved on since the row was drawn, the remote-tracking ref must not get the old value.
    const prefetched = await run(cwd, [
      'rev-parse',
      '--quiet',
      '--verify',
      `refs/prefetch/remotes/${branch.name}`,
    ]);
    if (prefetched.stdout.toString().trim() !== id) return id;
    await git(cwd, 'update-ref', '-m', 'git dht: fetch from the prefetched ref', tracking, id, current);
  }
  return tracking;
}

async function untilConflicts(cwd: string, ...args: string[]): Promise<ActionOutcome> {
  const hasConflicts = async (): Promise<boolean> => (await git(cwd, 'ls-files', '--unmerged', ':/')) !== '';
  if (await hasConflicts())
    throw new DhtError('git-failed', 'some files still have conflicts; resolve and commit them first', {
      command: args[0],
    });
  try {
    await git(cwd, ...args);
  } catch (error) {
    if (!(await hasConflicts())) throw error;
  }
  // Git succeeds although the changes that it has stashed conflict when they return.
  return (await hasConflicts()) ? 'conflicts' : 'done';
}

/** The name that a local branch for `target` has. A commit has none. */
export function localName({ branch }: Target): string | undefined {
  if (!branch) return undefined;
  return branch.source.startsWith(BRANCHES) ? branch.source.slice(BRANCHES.length) : branch.name;
}

/** How to reach `target`: by a local branch that tracks it, by a new one, or detached. */
async function route(
  cwd: string,
  target: Target,
): Promise<{ existing?: string; created?: string; start: string }> {
  const start = await fetchFromDisk(cwd, target);
  if (start === target.id) return { start };
  const listing = await git(cwd, 'for-each-ref', '--format=%(refname:lstrip=2) %(upstream)', BRANCHES);
  const upstreams = new Map(listing.split('\n').map((line) => line.split(' ') as [string, string]));
  // The user's branch of the same name may be another one, as `main` is in a fork.
  const names = [localName(target)!, target.branch!.name.replaceAll('/', '-')].filter(
    (name) => !name.startsWith('-'),
  );
  const existing = names.find((name) => upstreams.get(name) === start);
  return { existing, created: existing ? undefined : names.find((name) => !upstreams.has(name)), start };
}

/** Returns the branch that is now checked out, if any. A local branch that exists already stays where it is. */
export async function checkOut(cwd: string, target: Target): Promise<string | undefined> {
  const { existing, created, start } = await route(cwd, target);
  const args = existing ? [existing] : created ? ['--track', '-c', created, start] : ['--detach', start];
  await git(cwd, 'switch', '--no-overwrite-ignore', ...args);
  return existing ?? created;
}

export async function addWorktree(cwd: string, target: Target, folder: string): Promise<void> {
  const { existing, created, start } = await route(cwd, target);
  const isFree =
    existing && (await git(cwd, 'for-each-ref', '--format=%(worktreepath)', BRANCHES + existing)) === '';
  const how = isFree ? [] : created ? ['--track', '-b', created] : ['--detach'];
  await git(cwd, 'worktree', 'add', ...how, '--', folder, isFree ? existing : start);
}

export async function merge(cwd: string, target: Target): Promise<ActionOutcome> {
  const ref = await fetchFromDisk(cwd, target);
  // The short name gives the usual message, unless a local branch or tag would take its place.
  const short = target.branch?.name ?? '';
  const isPlain =
    !short.startsWith('-') &&
    (await run(cwd, ['rev-parse', '--symbolic-full-name', short])).stdout.toString().trim() === ref;
  return untilConflicts(
    cwd,
    'merge',
    '--no-edit',
    '--no-overwrite-ignore',
    '--autostash',
    isPlain ? short : ref,
  );
}

/** Unlike `git pull --rebase`, it keeps the commits that a force push has dropped, which may be the user's own. */
export async function rebase(cwd: string, target: Target): Promise<ActionOutcome> {
  return untilConflicts(cwd, 'rebase', '--no-fork-point', '--autostash', await fetchFromDisk(cwd, target));
}

export function cherryPick(cwd: string, { id }: Target): Promise<ActionOutcome> {
  return untilConflicts(cwd, 'cherry-pick', id);
}

export async function createBranch(cwd: string, { id }: Target, name: string): Promise<void> {
  await git(cwd, 'branch', '--no-track', '--', name, id);
}

export async function hasUncommittedChanges(cwd: string): Promise<boolean> {
  return (await git(cwd, 'status', '--porcelain', '--untracked-files=no')) !== '';
}

/** Counts the commits that only a detached HEAD reaches, which a checkout would leave behind. */
export async function commitsOnlyInHead(cwd: string): Promise<number> {
  if (await succeeds(cwd, 'symbolic-ref', '--quiet', 'HEAD')) return 0;
  return Number(await git(cwd, 'rev-list', '--count', 'HEAD', '--not', '--glob=refs/*'));
}

/** Counts the commits of HEAD that a rebase onto `target` would rewrite. */
export async function commitsToRebase(cwd: string, { id }: Target): Promise<number> {
  return Number(await git(cwd, 'rev-list', '--count', `${id}..HEAD`));
}
