import {
  spawn,
  type ChildProcess,
  type ChildProcessWithoutNullStreams,
  type SpawnOptions,
} from 'node:child_process';

/** Starts git. Every git process of the node, the agent and the commands starts here. */
export function spawnGit(
  args: string[],
  options?: SpawnOptions & { stdio?: undefined },
): ChildProcessWithoutNullStreams;
export function spawnGit(args: string[], options: SpawnOptions): ChildProcess;
export function spawnGit(args: string[], options: SpawnOptions = {}): ChildProcess {
  return spawn('git', args, { windowsHide: true, ...options });
}
