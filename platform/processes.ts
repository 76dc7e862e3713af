// Starts and ends other programs in a way that is safe on every system.
import { spawn, type ChildProcess, type SpawnOptions } from 'node:child_process';
import { hasCode } from '../shared/errors.ts';
import { system } from './system.ts';

/** The absolute path of a program on PATH, or else a path at which starting it fails with ENOENT. */
export function programPath(name: string, env?: NodeJS.ProcessEnv): string {
  return system.findProgram(name, env) ?? `${process.execPath}-has-no-${name}`;
}

/** Starts a program from PATH, without a console window. If there is none, the child emits ENOENT. */
export function spawnProgram(name: string, args: string[], options: SpawnOptions = {}): ChildProcess {
  return spawn(programPath(name, options.env), args, { windowsHide: true, argv0: name, ...options });
}

/** Ends a child. What it has started ends too if it leads a process group, and always on Windows. */
export function endProcess(child: ChildProcess, { leadsGroup = false } = {}, host = system): void {
  if (!child.pid) return;
  const [killer, ...args] = host.treeKiller(child.pid) ?? [];
  try {
    if (!killer && leadsGroup) process.kill(-child.pid);
    else if (!killer) child.kill();
    // Once the child has exited, its id may belong to another process.
    else if (child.exitCode === null && child.signalCode === null)
      spawn(killer, args, { windowsHide: true, stdio: 'ignore' }).on('error', () => child.kill());
  } catch {
    // The whole group has ended already.
  }
}

/** Whether a process of this machine and container has this id. */
export function isRunning(pid: number): boolean {
  try {
    return pid > 0 && process.kill(pid, 0);
  } catch (error) {
    return hasCode(error, 'EPERM');
  }
}
