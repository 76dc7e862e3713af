import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { holding, tryLock, type Lock } from '../backend/locks.ts';
import type { Entry, MetadataStore } from '../backend/metadata-store.ts';
import { decodeEntry, encodeRecord, stored, tryDecoding } from '../backend/records.ts';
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
 * Maintains every repository once in each round, whether or not it was pushed to, until `stopping` aborts. The metadata
 * store records how far the round has come. Each node takes one due slice at a time, so all share the work.
 */
export async function runPeriodicMaintenance(
  periodic: PeriodicMaintenance,
  log: Logger,
  stopping: AbortSignal,
): Promise<void> {
  const { meta, roundMs, cleaner } = periodic;
  const tickMs = Math.min(MAX_TICK_MS, roundMs / SLICES);
  while (await sleep(tickMs, true, { signal: stopping, ref: false }).catch(() => false)) {
    try {
      const lock = await tryLock({ meta, name: ROUND_KEY, signal: stopping });
      if (lock) await holding(lock, (signal) => cleaner.run(signal));
      // Slices that become due meanwhile are left to the next tick, or the cleaner might never run again.
      const now = Date.now();
      for (;;) {
        const claim = await claimSlice(periodic, now, stopping);
        if (!claim) break;
        const { slice, lock } = claim;
        await holding(lock, (signal) => maintainSlice(periodic, slice, signal));
      }
    } catch (error) {
      if (!stopping.aborted) log.warn({ err: error }, 'housekeeping failed, and will be tried again');
    }
  }
}

type Round = Pick<stored.Round, 'slice' | 'dueMs' | 'unfinished'>;

async function readRound(meta: MetadataStore, now: number): Promise<Round & { revision: number }> {
  const entry = await meta.get(ROUND_KEY);
  const { slice, dueMs, unfinished } = entry
    ? decodeEntry(stored.Round, entry)
    : { slice: 0, dueMs: now, unfinished: [] };
  return { slice, dueMs, unfinished, revision: entry?.revision ?? 0 };
}

/** Resolves to false if another node has changed the record since `revision`. */
async function swapRound(meta: MetadataStore, revision: number, round: Round): Promise<boolean> {
  const put = [{ key: ROUND_KEY, value: encodeRecord(stored.Round, round) }];
  return (await meta.transact({ expect: [{ key: ROUND_KEY, revision }], put })) !== undefined;
}

/** Records the slices that have become due, and locks one that no other node has. A dead node's lock expires. */
async function claimSlice(
  { meta, roundMs }: PeriodicMaintenance,
  now: number,
  signal: AbortSignal,
): Promise<{ slice: number; lock: Lock } | undefined> {
  const stepMs = Math.ceil(roundMs / SLICES);
  for (;;) {
    const round = await readRound(meta, now);
    for (const slice of round.unfinished) {
      const lock = await tryLock({ meta, name: `${ROUND_KEY}/${slice}`, signal });
      // The slice may have been finished since the record was read.
      if (lock && (await readRound(meta, now)).unfinished.includes(slice)) return { slice, lock };
      await lock?.release();
    }
    // After a long stop at most one round is made up, and after the clock was set back at most one slice is delayed.
    let dueMs = Math.ceil(Math.min(Math.max(round.dueMs, now - roundMs), Date.now() + stepMs));
    if (dueMs > now && dueMs === round.dueMs) return undefined;
    let { slice } = round;
    const unfinished = new Set(round.unfinished);
    for (; dueMs <= now; dueMs += stepMs, slice = (slice + 1) % SLICES)
      if ((await manifestsIn(meta, slice)).length > 0) unfinished.add(slice);
    await swapRound(meta, round.revision, { slice, dueMs, unfinished: [...unfinished] });
  }
}

async function maintainSlice(
  { meta, maintain, problems }: PeriodicMaintenance,
  slice: number,
  signal: AbortSignal,
): Promise<void> {
  const entries = await manifestsIn(meta, slice);
  for (const { key, value } of entries) {
    const knownId = key.slice(manifestKey('').length);
    const name = tryDecoding(() => decodeManifest(value, `the repository with the id ${knownId}`).name);
    if (typeof name === 'string') await maintain(name, signal);
    else await problems.reportJob({ knownId, name: `(id ${knownId})` }, 'scrub', name.message);
  }
  for (let done = false; !done;) {
    const { revision, ...round } = await readRound(meta, Date.now());
    done = await swapRound(meta, revision, {
      ...round,
      unfinished: round.unfinished.filter((other) => other !== slice),
    });
  }
}

async function manifestsIn(meta: MetadataStore, slice: number): Promise<Entry[]> {
  const entries = [];
  for await (const entry of meta.scan(manifestKey(slice.toString(16).padStart(2, '0')))) entries.push(entry);
  return entries;
}
