import { expect, test } from 'vitest';
import { ClientTasks } from '../../../agent/daemon/session.ts';
import { untilAborted } from '../../../shared/async/signals.ts';

test('closing aborts each task, waits for its clean-up, and refuses new ones', async () => {
  const tasks = new ClientTasks();
  const aborter = new AbortController();
  let cleanedUp = false;
  void tasks.perform(aborter, async () => {
    await untilAborted(aborter.signal);
    await new Promise(setImmediate);
    cleanedUp = true;
  });
  await tasks.close();
  expect(cleanedUp).toBe(true);
  expect(aborter.signal.reason).toMatchObject({ reason: 'agent-stopping' });
  const late = tasks.perform(new AbortController(), () => {});
  await expect(late).rejects.toMatchObject({ reason: 'agent-stopping' });
});
