// What Linux says of a process.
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
function unlessGone<T>(read: () => T, otherwise: T) {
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
