import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { coalesce } from '../../shared/async/coalesce.ts';
import type { Stores } from '../backend/installation.ts';
import { partsPrefix } from '../lfs/parts.ts';
import { lastUse, listObjects, type LfsObject } from '../lfs/records.ts';
import type { LfsStore } from '../lfs/store.ts';
import { DAY_MS } from '../maintenance/policy.ts';
import type { DeletedRepositoryCleaner } from '../maintenance/sweep.ts';
import { CACHED_NAMES, decodeName, nameKey } from '../repository/name-index.ts';
import type { Problems } from '../repository/problems.ts';
import type { Pins } from '../repository/repository.ts';
import { CACHED, deleteCopy, timesIn } from './records.ts';

const MEASURE_EVERY_MS = 3_600_000;
/** What is in use cannot be evicted, and is tried again after this time. */
const RETRY_MS = 5000;
const MAX_IDLE_MS = 30 * DAY_MS;
/** An eviction frees somewhat more than it must, so that not every download causes one. */
const TARGET_SHARE = 0.9;
/** However little room is left, downloads must add this share of the budget before it is measured again. */
const MIN_STEP_SHARE = 0.01;

export interface EvictionDependencies extends Pick<Stores, 'meta' | 'chunks'> {
  pins: Pins;
  lfs: LfsStore;
  cleaner: DeletedRepositoryCleaner;
  problems: Problems;
  log: Logger;
  stopping: AbortSignal;
}

interface MeasuredCopy {
  name: string;
  id: string;
  usedMs: number;
  bytes: number;
}

/** One kind of copy that is made on demand: the cache's, or a region's replicas. */
export interface Evictable {
  budgetFlag: string;
  maxIdleMs: number;
  /** The copies that count against the budget. */
  list(): Promise<Omit<MeasuredCopy, 'bytes'>[]>;
  /** Resolves to false if the copy must stay for now. */
  delete(copy: MeasuredCopy): Promise<boolean>;
}

/**
 * Keeps copies within their budget, by deleting the LFS objects and the copies that were used least recently. It
 * measures them at least every hour from `run` on, and whenever downloads have taken half of the room that was left.
 */
export class Evictor {
  /** The last measurement, and what this node has downloaded since. */
  bytes = 0;
  private nextCheckBytes = 0;
  private retry: NodeJS.Timeout | undefined;
  private readonly check = coalesce(() =>
    this.evict().catch((err: unknown) => {
      const { log, stopping } = this.dependencies;
      if (!stopping.aborted) log.warn({ err }, 'copies could not be evicted, and will be tried again');
    }),
  );

  constructor(
    private readonly dependencies: EvictionDependencies,
    private readonly copies: Evictable,
    private readonly budget: number,
  ) {}

  async run(): Promise<void> {
    const options = { signal: this.dependencies.stopping, ref: false };
    do await this.check();
    while (
      await sleep(Math.min(MEASURE_EVERY_MS, this.copies.maxIdleMs / 2), true, options).catch(() => false)
    );
  }

  add(bytes: number): void {
    this.bytes += bytes;
    if (this.bytes > this.nextCheckBytes) void this.check();
  }

  private async evict(): Promise<void> {
    const { pins, problems, lfs, meta, log, stopping } = this.dependencies;
    stopping.throwIfAborted();
    clearTimeout(this.retry);
    const bytesBefore = this.bytes;
    const copies: MeasuredCopy[] = [];
    const measured = await this.measure();
    for (const copy of measured) {
      // A damaged copy is simply downloaded again.
      const isDamaged = problems
        .of({ knownId: copy.id, name: copy.name })
        .some(({ kind }) => kind === 'scrub');
      const isDue = (isDamaged || Date.now() - copy.usedMs > this.copies.maxIdleMs) && !pins.has(copy.id);
      if (!isDue || !(await this.copies.delete(copy))) copies.push(copy);
    }
    let bytes = copies.reduce((sum, copy) => sum + copy.bytes, 0);
    let isBlocked = false;
    const items: { copy: MeasuredCopy; usedMs: number; object?: LfsObject }[] = [];
    for (const copy of bytes > this.budget ? copies : []) {
      const objects = await listObjects(meta, copy.id, () => {});
      for (const object of objects)
        items.push({ copy, object, usedMs: Math.min(copy.usedMs, lastUse(object) * 1000) });
      items.push({ copy, usedMs: copy.usedMs });
    }
    // The copy that was used last stays, or a repository that exceeds the budget would be downloaded for each request.
    const candidates = items.sort((a, b) => a.usedMs - b.usedMs).slice(0, -1);
    for (const { copy, object } of candidates) {
      if (bytes <= this.budget * TARGET_SHARE) break;
      stopping.throwIfAborted();
      if (object ? !(await lfs.evict(object)) : pins.has(copy.id) || !(await this.copies.delete(copy))) {
        isBlocked = true;
        continue;
      }
      const freed = object?.size ?? copy.bytes;
      copy.bytes -= freed;
      bytes -= freed;
    }
    // The measurement may have missed what was downloaded meanwhile.
    this.bytes += bytes - bytesBefore;
    this.nextCheckBytes = bytes + Math.max((this.budget - bytes) / 2, this.budget * MIN_STEP_SHARE);
    if (bytes <= this.budget) return;
    if (isBlocked) this.retry = setTimeout(() => void this.check(), RETRY_MS).unref();
    else
      log.warn(
        { bytes },
        `one repository alone exceeds the budget of the copies; raise ${this.copies.budgetFlag}`,
      );
  }

  private async measure(): Promise<MeasuredCopy[]> {
    const copies = [];
    const listed = await this.copies.list();
    for (const copy of listed) {
      let bytes = 0;
      for (const prefix of [`${copy.id}/`, partsPrefix(copy.id)])
        for await (const { size } of this.dependencies.chunks.list(prefix)) bytes += size;
      copies.push({ ...copy, bytes });
    }
    return copies;
  }
}

/** The read-through cache's copies. `localUseMs` has the uses that this node has not recorded yet. */
export function evictableCopies(
  { meta, cleaner, log, stopping }: EvictionDependencies,
  localUseMs: (name: string) => number,
): Evictable {
  return {
    budgetFlag: '--upstream-disk-mib',
    maxIdleMs: MAX_IDLE_MS,
    async list() {
      const names = [];
      for await (const entry of meta.scan(nameKey(CACHED_NAMES))) names.push(decodeName(entry));
      const copies = [];
      for (const { name, id } of names)
        copies.push({
          name,
          id,
          usedMs: Math.max(timesIn(await meta.get(CACHED + name)).usedMs, localUseMs(name)),
        });
      return copies;
    },
    async delete({ name, id, bytes }) {
      await deleteCopy(meta, name);
      log.info({ url: name.slice(CACHED_NAMES.length), bytes }, 'a copy was evicted from the cache');
      // If this fails, the periodic round deletes the files.
      cleaner.eraseSoon(id, stopping).catch(() => {});
      return true;
    },
  };
}
