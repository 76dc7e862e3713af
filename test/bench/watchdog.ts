import { fork } from 'node:child_process';
import { join } from 'node:path';
import { nextMessage } from './processes.ts';
import { timed, type Row } from './report.ts';

/**
 * Sums the resident memory of a process and its descendants every 20 ms while `work` runs. `alone` is the kernel's
 * peak for the process since it started. Over `capMebibytes`, the processes are killed and this throws.
 */
export async function watchMemory(pid: number, work: () => Promise<unknown>, capMebibytes = Infinity) {
  const watchdog = fork(join(import.meta.dirname, 'watchdog-process.ts'), [pid, capMebibytes].map(String));
  await nextMessage(watchdog);
  const [outcome] = await Promise.allSettled([timed(work)]);
  watchdog.send('report');
  const peak = await nextMessage<Record<'alone' | 'withChildren' | 'longestGapMs', number>>(watchdog);
  watchdog.disconnect();
  if (peak.withChildren > capMebibytes)
    throw new Error(`the node was killed at ${peak.withChildren} MiB, over the cap of ${capMebibytes} MiB`);
  if (outcome.status === 'rejected') throw outcome.reason;
  return { ...peak, seconds: outcome.value };
}

/** The time of `work`, and the peak memory of a node that has just started. */
export async function memoryRows(pid: number, title: string, work: () => Promise<unknown>): Promise<Row[]> {
  const { seconds, alone, withChildren } = await watchMemory(pid, work);
  return [
    [title, 's', [seconds]],
    [`${title}: the node's peak memory`, 'MiB', [alone]],
    [`${title}: the same with its child processes`, 'MiB', [withChildren]],
  ];
}
