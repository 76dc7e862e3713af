// Replays one merge twice: as the agent's forecast, and as a real `git merge` in a work tree, which is the oracle.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import type { AgentClient } from '../../../agent/client/index.ts';
import { MAX_FILES } from '../../../agent/inspect/forecast/work-commit.ts';
import type { Sandbox } from '../../support/sandbox.ts';

/** How the two sides are put to the agent: as a branch and its upstream, as two topics, or with our side uncommitted. */
export const MODES = ['upstream', 'topic', 'uncommitted'] as const;
export type Mode = (typeof MODES)[number];

const MARKER = 99;
const HUNK = new RegExp(`^<{${MARKER}} .*\\r?\\n([^]*?)^={${MARKER}}\\r?\\n([^]*?)^>{${MARKER}} `, 'gm');

/** The forecast cuts a long text off, so only the start of their side is compared. */
const sides = (ours: string, theirs: string) => ({
  ours: ours.replaceAll('\r', ''),
  theirs: theirs.replaceAll('\r', '').split('\n').slice(0, 20).join('\n').slice(0, 1000),
});

/** Makes `work` a repository that can replay the merges among its objects. */
export async function prepareReplay(box: Sandbox) {
  await box.git('work', 'remote', 'add', 'origin', box.path('nowhere'));
  for (const [key, value] of [
    ['dht.activeDays', '100000'],
    ['user.email', 'replay@example.com'],
    ['gc.auto', '0'],
  ])
    await box.git('work', 'config', key, value);
  writeFileSync(box.path('work/.git/info/attributes'), `* conflict-marker-size=${MARKER}\n`);
}

/** Both results map each unmerged path to its conflicting lines. Returns undefined if the sides cannot be merged. */
export async function replay(box: Sandbox, client: AgentClient, [ours, theirs]: string[], wanted: Mode) {
  const git = (...args: string[]) => box.git('work', ...args);
  const bases =
    (await box.quickGit('work', ['merge-base', '--all', ours, theirs])).stdout.match(/\w+/g) ?? [];
  if (bases.length === 0) return undefined;
  // Only a branch's upstream can have several merge bases with it and none with a default branch.
  let mode = bases.length > 1 ? 'upstream' : wanted;
  // The forecast reads a limited number of uncommitted files, and says so if there are more.
  const changed =
    mode === 'uncommitted' ? await git('diff', '--name-only', '--no-renames', bases[0], ours) : '';
  if (changed.split('\n').length > MAX_FILES) mode = 'topic';
  await git('checkout', '-qf', '-B', 'mine', ours);
  await git('clean', '-qfdx');
  await git('update-ref', 'refs/remotes/origin/main', bases[0]);
  await git('update-ref', 'refs/remotes/origin/theirs', theirs);
  await git('branch', '-q', `--set-upstream-to=origin/${mode === 'upstream' ? 'theirs' : 'main'}`);
  if (mode === 'uncommitted') {
    await git('reset', '-q', bases[0]);
    const ignored = await box.gitBytes('work', [
      'ls-files',
      '-z',
      '--others',
      '--ignored',
      '--exclude-standard',
    ]);
    await box.gitBytes('work', ['update-index', '--add', '-z', '--stdin'], { input: ignored });
    // A submodule that is not checked out can only be moved in the index.
    const submodules = (await git('ls-tree', '-r', ours)).match(/^160000 .*/gm) ?? [];
    await box.gitBytes('work', ['update-index', '--index-info'], {
      input: submodules.map((line) => `${line}\n`).join(''),
    });
  }

  const { branches, skipped } = await client.call('conflicts', { path: box.path('work') });
  const { conflicts = [], problem } = branches.find(({ name }) => name === 'origin/theirs') ?? {};
  const forecast = {};
  for (const { file, unmerged, regions } of conflicts) {
    const lines = regions.length > 0 ? readFileSync(box.path('work', file), 'utf8').split(/\r?\n/) : [];
    forecast[unmerged] = regions.map(({ line, lines: amount, theirs }) =>
      sides(
        lines
          .slice(line - 1, line - 1 + amount)
          .map((text) => `${text}\n`)
          .join(''),
        theirs,
      ),
    );
  }

  await git('reset', '-q', ours);
  const merge = await box.quickGit('work', ['merge', '--no-commit', '--no-ff', theirs]);
  const actual = {};
  const unmerged = (await git('ls-files', '-z', '--unmerged')).split('\0').filter(Boolean);
  for (const path of new Set(unmerged.map((entry) => entry.slice(entry.indexOf('\t') + 1)))) {
    const isFile = unmerged.some((entry) => entry.startsWith('100') && entry.endsWith(`\t${path}`));
    const text =
      isFile && existsSync(box.path('work', path)) ? readFileSync(box.path('work', path), 'utf8') : '';
    const hunks = [...text.matchAll(HUNK)].slice(0, 100);
    actual[path.replace(/~(HEAD|[0-9a-f]{40,})$/, '')] = hunks.map(([, mine, other]) => sides(mine, other));
    // Where a renamed file meets an added one, git merges it first, so that "ours" is no longer the user's file.
    const id = unmerged.find((entry) => entry.endsWith(` 2\t${path}`))?.split(' ')[1];
    if (hunks.length > 0 && !(await git('ls-tree', '-r', ours)).includes(id!))
      for (const region of [actual[path], forecast[path] ?? []].flat()) delete region.ours;
  }
  // A conflict between renames of folders leaves no path unmerged, so only git's message shows it.
  const pathless =
    /^CONFLICT \((?:directory rename split\): Unclear where to rename (.*) to;|implicit dir rename\): (?:Existing file\/dir at (.*) in the way|Cannot map more than one path to (.*);))/gm;
  for (const [, ...paths] of merge.stdout.matchAll(pathless)) actual[paths.find(Boolean)!] ??= [];
  await git('reset', '-q', '--hard');
  return {
    mode,
    forecast,
    actual,
    fails: merge.status !== 0,
    output: merge.stdout + merge.stderr,
    problem,
    skipped,
  };
}
