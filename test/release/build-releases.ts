// The suite's global setup. It builds each release from this repository's history, once.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { CURRENT, RELEASES } from './releases.ts';

/** `npm run` passes its own settings on, and they must not steer this installation. */
const NPM_CI =
  'ci --ignore-scripts --include=dev --global=false --dry-run=false --prefix=. --prefer-offline --no-audit --no-fund';

function run(cwd: string, command: string, args: string[]) {
  const { status, error, stdout, stderr } = spawnSync(command, args, { cwd, encoding: 'utf8' });
  if (status !== 0) throw new Error(`${command} ${args.join(' ')} failed:\n${error ?? stdout + stderr}`);
}

function build(commit: string, destination: string) {
  // In CI the checkout may belong to another user.
  const git = (...args: string[]) => run(CURRENT.root, 'git', ['-c', 'safe.directory=*', ...args]);
  try {
    git('cat-file', '-e', `${commit}^{commit}`);
  } catch (cause) {
    const advice = 'use a full clone, or run "git fetch --unshallow" in a shallow one';
    throw new Error(`the history of this checkout lacks the released commit ${commit}; ${advice}`, { cause });
  }
  console.error(`Building the release ${commit}...`);
  // The folder gets its name last, so an interrupted build is never taken for a complete one.
  const folder = `${destination}.partial`;
  const archive = join(folder, 'source.tar');
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  git('archive', '--output', archive, commit);
  run(folder, 'tar', ['-xf', archive]);
  rmSync(archive);
  run(folder, 'npm', NPM_CI.split(' '));
  run(folder, 'npm', ['run', 'build', '--prefix=.']);
  renameSync(folder, destination);
}

export default function setup() {
  for (const { commit, root } of RELEASES) if (!existsSync(root)) build(commit, root);
}
