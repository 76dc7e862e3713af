import { setTimeout as sleep } from 'node:timers/promises';
import { decodeManifest, manifestKey } from '../repository/manifest.ts';
import type { Repositories } from '../repository/repository.ts';
import { decodeRecord, FORMAT, stored } from '../backend/records.ts';
import { collect } from './collect.ts';
import { expireHistory } from './expire.ts';
import { holding, tryLock } from '../backend/locks.ts';
import { Remains } from './remains.ts';
import { scrub } from './scrub.ts';

export const ROUND_KEY = 'round';
/** A round goes by the first two hex digits of the ids, which are spread evenly. */
const SLICES = 256;
const MAX_TICK_MS = 5 * 60_000;

/** Visits every repository once in each round, pushed to or not, until the node stops. One node at a time does. */
export async function makeRounds(repositories: Repositories): Promise<void> {
  const { services } = repositories;
  const { meta, policy, stopping, log } = services;
  const remains = new Remains(services);
  const tickMs = Math.min(MAX_TICK_MS, policy.roundMs / SLICES);
  while (await sleep(tickMs, true, { signal: stopping, ref: false }).catch(() => false)) {
    try {
      const lock = await tryLock({ meta, name: ROUND_KEY, signal: stopping });
      if (!lock) continue;
      await holding(lock, async (signal) => {
        await remains.clear(signal);
        await visitDueSlices(repositories, signal);
      });
    } catch (error) {
      if (!stopping.aborted) log.warn({ err: error }, 'housekeeping failed, and will be tried again');
    }
  }
}

async function visitDueSlices(repositories: Repositories, signal: AbortSignal): Promise<void> {
  const { meta, policy } = repositories.services;
  const entry = await meta.get(ROUND_KEY);
  const now = Date.now();
  let { slice, dueMs } = entry
    ? decodeRecord(stored.Round, entry.value, 'the record of the round')
    : { slice: 0, dueMs: now };
  // After a long stop, or a clock that was set back, at most one round is owed or skipped.
  dueMs = Math.min(Math.max(dueMs, now - policy.roundMs), now + policy.roundMs / SLICES);
  while (dueMs <= now) {
    const names = [];
    for await (const { key, value } of meta.scan(manifestKey(slice.toString(16).padStart(2, '0'))))
      names.push(decodeManifest(value, key).name);
    for (const name of names) await visit(repositories, name, signal);
    slice = (slice + 1) % SLICES;
    dueMs += Math.ceil(policy.roundMs / SLICES);
    if (names.length === 0 && dueMs <= now) continue;
    const value = stored.Round.encode({ format: FORMAT, slice, dueMs: Math.ceil(dueMs) }).finish();
    await meta.transact({ expect: [], put: [{ key: ROUND_KEY, value }] });
  }
}

async function visit(repositories: Repositories, name: string, signal: AbortSignal): Promise<void> {
  const { keeper, log } = repositories.services;
  const repository = repositories.open(name);
  const job = { repository, signal };
  try {
    // What is damaged is left as it is, for whoever mends it.
    if ((await keeper.inTurn(() => scrub(job))).problemCount > 0) return;
    await keeper.inTurn(async () => {
      await expireHistory(job, []);
      await collect(job, 'if stale');
    });
    keeper.sweep(repository);
  } catch (error) {
    signal.throwIfAborted();
    log.warn({ repository: name, err: error }, 'housekeeping failed');
  }
}
