// What Linux says of a process, and the cores on which it runs.
import { execFileSync, type ChildProcess } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';

const TICKS_PER_SECOND = 100;

const proc = (pid: number, file: string) => readFileSync(`/proc/${pid}/${file}`, 'utf8');

/** User and system time, its own and that of the descendants that have ended. */
export function cpuSeconds(pid: number) {
  const [user, system, ...children] = proc(pid, 'stat').split(') ')[1].split(' ').slice(11, 15).map(Number);
  return {
    own: (user + system) / TICKS_PER_SECOND,
    children: (children[0] + children[1]) / TICKS_PER_SECOND,
  };
}

/** Its resident memory: now, or with `VmHWM` at its peak. */
export function mebibytes(pid: number, field: 'VmRSS' | 'VmHWM') {
  return Math.round(Number(new RegExp(`${field}:\\s*(\\d+)`).exec(proc(pid, 'status'))![1]) / 1024);
}

/** A process may end while it is being read. */
export function unlessGone<T>(read: () => T, otherwise: T) {
  try {
    return read();
  } catch {
    return otherwise;
  }
}

export function descendants(pid: number): number[] {
  const lists = unlessGone(
    () => readdirSync(`/proc/${pid}/task`).map((task) => proc(pid, `task/${task}/children`)),
    [],
  );
  const children = lists.join('').split(' ').filter(Boolean).map(Number);
  return children.flatMap((child) => [child, ...descendants(child)]);
}

/** The most memory that the processes took together while `work` ran. A page that they share counts once. */
export async function peakMebibytes(pids: () => number[], everyMs: number, work: () => Promise<unknown>) {
  const share = (pid: number) =>
    unlessGone(() => Number(/Pss:\s*(\d+)/.exec(proc(pid, 'smaps_rollup'))![1]), 0);
  let peak = 0;
  const sample = () =>
    (peak = Math.max(
      peak,
      pids().reduce((sum, pid) => sum + share(pid), 0),
    ));
  const timer = setInterval(sample, everyMs);
  await work().finally(() => clearInterval(timer));
  return Math.round(sample() / 1024);
}

/** The CPU time of a process and of all its descendants, running or ended. */
export function treeCpuSeconds(pid: number) {
  const times = [pid, ...descendants(pid)].map((each) =>
    unlessGone(() => cpuSeconds(each), { own: 0, children: 0 }),
  );
  return times.reduce((sum, { own, children }) => sum + own + children, 0);
}

/** The numbers of the cores that this process may use. */
export function allowedCores() {
  const ranges = /Cpus_allowed_list:\s*(\S+)/.exec(proc(process.pid, 'status'))![1].split(',');
  return ranges.flatMap((range) => {
    const [first, last = first] = range.split('-').map(Number);
    return Array.from({ length: last - first + 1 }, (_, at) => first + at);
  });
}

/** A process that `start` spawns before it returns inherits `cores`, so it never sees more of them. */
export function onCores<T>(cores: number[], start: () => T) {
  const before = allowedCores();
  const taskset = (list: number[]) => execFileSync('taskset', ['-pc', list.join(), String(process.pid)]);
  taskset(cores);
  try {
    return start();
  } finally {
    taskset(before);
  }
}

/** The next message of a forked process. It fails if the process ends without one. */
export function nextMessage<T>(child: ChildProcess) {
  return new Promise<T>((resolve, reject) => {
    const fail = () => reject(new Error(`${child.spawnargs.join(' ')} ended without an answer`));
    child.once('message', resolve).once('error', fail).once('exit', fail);
  });
}
