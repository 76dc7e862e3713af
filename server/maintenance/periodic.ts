import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { holding, tryLock } from '../backend/locks.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { getRecord, putRecord, stored, tryDecoding } from '../backend/records.ts';
import { decodeManifest, manifestKey } from '../repository/manifest.ts';
import type { Problems } from '../repository/problems.ts';
import type { DeletedRepositoryCleaner } from './sweep.ts';

export const ROUND_KEY = 'round';
/** A round takes the repositories in slices by the first two hex digits of their ids, which are spread evenly. */
const SLICES = 256;
const MAX_TICK_MS = 5 * 60_000;

interface PeriodicMaintenance {
  meta: MetadataStore;
  roundMs: number;
  maintain: (name: string, signal: AbortSignal) => Promise<void>;
  cleaner: DeletedRepositoryCleaner;
  problems: Problems;
}

/**
 * Maintains every repository once in each round, whether or not it was pushed to, until `stopping` aborts. One node
 * at a time does so, and the metadata store records how far the round has come.
 */
export async function runPeriodicMaintenance(
  periodic: PeriodicMaintenance,
  log: Logger,
  stopping: AbortSignal,
): Promise<void> {
  const tickMs = Math.min(MAX_TICK_MS, periodic.roundMs / SLICES);
  while (await sleep(tickMs, true, { signal: stopping, ref: false }).catch(() => false)) {
    try {
      const lock = await tryLock({ meta: periodic.meta, name: ROUND_KEY, signal: stopping });
      if (!lock) continue;
      await holding(lock, async (signal) => {
        await periodic.cleaner.run(signal);
        await maintainDueSlices(periodic, signal);
      });
    } catch (error) {
      if (!stopping.aborted) log.warn({ err: error }, 'housekeeping failed, and will be tried again');
    }
  }
}

async function maintainDueSlices(maintenance: PeriodicMaintenance, signal: AbortSignal): Promise<void> {
  const { meta, roundMs, maintain, problems } = maintenance;
  const now = Date.now();
  let { slice, dueMs } = (await getRecord(meta, ROUND_KEY, stored.Round)) ?? { slice: 0, dueMs: now };
  // After a long stop at most one round is made up, and after the clock was set back at most one slice is delayed.
  dueMs = Math.min(Math.max(dueMs, now - roundMs), now + roundMs / SLICES);
  while (dueMs <= now) {
    const entries = [];
    for await (const entry of meta.scan(manifestKey(slice.toString(16).padStart(2, '0'))))
      entries.push(entry);
    for (const { key, value } of entries) {
      const knownId = key.slice(manifestKey('').length);
      const name = tryDecoding(() => decodeManifest(value, `the repository with the id ${knownId}`).name);
      if (typeof name === 'string') await maintain(name, signal);
      else await problems.reportJob({ knownId, name: `(id ${knownId})` }, 'scrub', name.message);
    }
    slice = (slice + 1) % SLICES;
    dueMs += Math.ceil(roundMs / SLICES);
    if (entries.length === 0 && dueMs <= now) continue;
    await putRecord(meta, ROUND_KEY, stored.Round, { slice, dueMs: Math.ceil(dueMs) });
  }
}
