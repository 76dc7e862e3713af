import { execFileSync } from 'node:child_process';

const numeric = (version: string) => {
  const [, major, minor] = /(\d+)\.(\d+)/.exec(version)!;
  return Number(major) * 1000 + Number(minor);
};

let installed: number | undefined;

/** Whether the git on PATH is `version` or later. `.ci/run` runs the integration tests with the oldest and the newest. */
export function gitIsAtLeast(version: string) {
  installed ??= numeric(execFileSync('git', ['--version'], { encoding: 'utf8' }));
  return installed >= numeric(version);
}
