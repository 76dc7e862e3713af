// What the teammate pushes, and the user's everyday commands. Each entry has a weight and a function.
import { existsSync } from 'node:fs';
import { FILES, SIDES, type Episode } from './episode.ts';

type Operations = Record<string, [weight: number, run: (episode: Episode) => Promise<unknown>]>;

const TOPICS = ['topic-1', 'topic-2', 'team/topic-3'];
const words = (command: string) => command.split(' ').filter(Boolean);

/** Has the teammate check out what the remote has for `branch`, or `main` if it has no such branch. */
async function startFrom(episode: Episode, branch: string) {
  const tip = await episode.remoteTip(branch);
  await episode.teammate('team', 'checkout', '-qf', '--detach', tip || 'origin/main');
}

async function commitTo(episode: Episode, branch: string, { from = branch, remote = 'origin' } = {}) {
  await startFrom(episode, from);
  for (let count = 1 + episode.random.below(2); count > 0; count--) await episode.teammateCommits('team');
  await episode.teammate('team', 'push', '-qf', remote, `HEAD:refs/heads/${branch}`);
}

async function moveSubmodule(episode: Episode) {
  const branch = episode.random.chance(0.8) ? 'main' : episode.random.pick(TOPICS);
  await episode.teammateCommits('lib');
  // Now and then the submodule's commit is on no branch, so that git must fetch it by its id.
  await episode.teammate(
    'lib',
    'push',
    '-q',
    episode.url('lib'),
    episode.random.chance(0.85) ? 'main' : 'main:refs/review/1',
  );
  await startFrom(episode, branch);
  await episode.stageSubmodule();
  await episode.teammate('team', 'commit', '-qm', 'move the submodule');
  await episode.teammate('team', 'push', '-q', 'origin', `HEAD:refs/heads/${branch}`);
}

/** Tags go only on `main`, which is never rewritten. docs/beside-git.md says why other tags could arrive sooner. */
async function tag(episode: Episode) {
  await commitTo(episode, 'main');
  const name = `v${episode.log.length}`;
  await episode.teammate('team', 'tag', ...(episode.random.chance(0.5) ? ['-am', name] : []), name);
  await episode.teammate('team', 'push', '-q', 'origin', name);
}

export const TEAMMATE: Operations = {
  'pushes to main': [4, (episode) => commitTo(episode, 'main')],
  'pushes to a topic': [3, (episode) => commitTo(episode, episode.random.pick(TOPICS))],
  'forces a topic': [2, (episode) => commitTo(episode, episode.random.pick(TOPICS), { from: 'main' })],
  'deletes a topic': [
    1,
    (episode) =>
      episode.teammate('team', 'push', '-q', 'origin', `:refs/heads/${episode.random.pick(TOPICS)}`),
  ],
  'pushes to the fork': [
    1,
    (episode) => commitTo(episode, episode.random.pick(['main', ...TOPICS]), { remote: episode.url('fork') }),
  ],
  'moves the submodule': [3, moveSubmodule],
  tags: [1, tag],
};

/** The name that the main remote has now. */
async function upstream(episode: Episode) {
  return (await episode.ask('remote')).includes('origin') ? 'origin' : 'upstream';
}

/** Runs one of `commands`, in which REMOTE is the main remote and BRANCH a branch that it may have. */
const oneOf =
  (...commands: string[]) =>
  async (episode: Episode) => {
    const { random } = episode;
    const command = random.pick(commands).replaceAll('BRANCH', random.pick(['main', 'main', ...TOPICS]));
    const remote = command.includes('REMOTE') ? await upstream(episode) : '';
    return episode.both(words(command.replaceAll('REMOTE', remote)));
  };

/** Compares the state in which a conflict leaves the clones, and then gives up, as a user might. */
const givingUp = (run: (episode: Episode) => Promise<boolean>) => async (episode: Episode) => {
  if (await run(episode)) return;
  await episode.compare();
  if (!(await episode.both(['rebase', '--abort']))) await episode.both(['merge', '--abort']);
};

async function commit(episode: Episode) {
  const file = episode.random.chance(0.2) ? FILES[0] : `mine-${episode.random.below(3)}.txt`;
  for (const side of SIDES) episode.write(`${side}/${episode.worktree}`, file, `${episode.log.length}\n`);
  await episode.both(['add', file]);
  await episode.both(['commit', '-m', 'mine', ...(episode.random.chance(0.2) ? ['--amend'] : [])]);
}

async function push(episode: Episode) {
  const branch = episode.random.pick(['main', ...TOPICS]);
  const lease =
    branch === 'main'
      ? ''
      : episode.random.pick(['--force-with-lease', '--force-with-lease --force-if-includes', '']);
  await episode.bothPush(
    ['push', ...words(lease), await upstream(episode), `HEAD:refs/heads/${branch}`],
    branch,
  );
  await episode.settle();
}

async function addFork(episode: Episode) {
  await episode.both(['remote', 'add', 'fork', episode.url('fork')]);
  // In a treeless clone, git itself often fails to fetch from a remote that does not promise the missing objects.
  if ((await episode.ask('config', '--get-regexp', 'partialclonefilter', 'tree:0')).length > 0)
    for (const setting of ['partialclonefilter tree:0', 'promisor true'])
      await episode.both(words(`config remote.fork.${setting}`));
}

async function changeRemotes(episode: Episode) {
  const { random } = episode;
  const other = (await episode.ask('remote')).find((name) => ['fork', 'peer'].includes(name));
  const main = await upstream(episode);
  if (random.chance(0.25))
    await episode.both(['remote', 'rename', main, main === 'origin' ? 'upstream' : 'origin']);
  else if (!other) await addFork(episode);
  else if (random.chance(0.5)) await episode.both(['remote', 'remove', other]);
  else await episode.both(['remote', 'rename', other, other === 'fork' ? 'peer' : 'fork']);
  await episode.settle();
  const remotes = await episode.ask('remote');
  const names = await episode.box.git(
    `${episode.name}/agent/main`,
    'for-each-ref',
    '--format=%(refname)',
    'refs/prefetch',
  );
  const orphan = words(names.replaceAll('\n', ' ')).find((name) => !remotes.includes(name.split('/')[3]));
  if (orphan) throw new Error(`${orphan} has outlived its remote`);
}

/** The commands after the change keep git alone from failing for want of a submodule. See docs/beside-git.md. */
async function changeWorktree(episode: Episode) {
  const exists = existsSync(episode.box.path(episode.name, 'stock/linked'));
  episode.worktree = 'main';
  if (exists && episode.random.chance(0.3))
    await episode.both(['worktree', 'remove', '--force', '../linked']);
  else if (exists) episode.worktree = episode.random.pick(['main', 'linked']);
  else if (await oneOf('worktree add -B side ../linked REMOTE/BRANCH')(episode)) {
    episode.worktree = 'linked';
    await episode.both(['sparse-checkout', 'add', 'vendor']);
  }
  // Git has neither cloned nor fetched this worktree's submodule while the user was in the other.
  await episode.both(['submodule', 'update']);
  await episode.both(['submodule', 'foreach', 'git fetch']);
}

export const USER: Operations = {
  fetch: [
    6,
    oneOf(
      'fetch',
      'fetch',
      'fetch --prune',
      'fetch --all',
      'fetch --tags',
      'fetch REMOTE BRANCH',
      'remote update --prune',
    ),
  ],
  'fetch to a depth': [
    1,
    // Without --tags, only the prefetched clone would follow a tag that is below the new boundary.
    oneOf('fetch --tags --deepen=1', 'fetch --tags --depth=2', 'fetch --unshallow'),
  ],
  pull: [
    6,
    givingUp(
      oneOf(
        'pull --ff-only',
        'pull --rebase',
        'pull --no-rebase --no-edit',
        'pull --rebase --recurse-submodules',
        'pull --rebase REMOTE BRANCH',
      ),
    ),
  ],
  rebase: [2, givingUp(oneOf('rebase', 'rebase REMOTE/BRANCH'))],
  commit: [3, commit],
  switch: [
    3,
    oneOf(
      'switch BRANCH',
      'checkout --recurse-submodules BRANCH',
      'checkout --recurse-submodules -B main REMOTE/main',
      'reset --hard @{u}',
    ),
  ],
  push: [3, push],
  'gc and maintenance': [
    3,
    oneOf(
      'gc',
      'gc --prune=now',
      'maintenance run',
      'maintenance run --task=loose-objects --task=commit-graph',
      'repack -ad',
      'pack-refs --all',
      'fsck --connectivity-only',
    ),
  ],
  remotes: [2, changeRemotes],
  submodules: [
    3,
    oneOf(
      'submodule update --init',
      'submodule update',
      'submodule update --no-fetch',
      'submodule update --init --remote',
    ),
  ],
  worktrees: [2, changeWorktree],
  others: [
    1,
    oneOf(
      'sparse-checkout set docs vendor',
      'sparse-checkout disable',
      'branch -d BRANCH',
      'describe --tags',
      'merge-base HEAD REMOTE/BRANCH',
    ),
  ],
};
