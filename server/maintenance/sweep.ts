import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import type { Logger } from 'pino';
import type { StoredFile } from '../backend/chunk-store.ts';
import type { DiskCache } from '../backend/disk-cache.ts';
import type { Stores } from '../backend/installation.ts';
import { holding, LOCKS, tryLock, waitForLock } from '../backend/locks.ts';
import type { Entry, MetadataStore } from '../backend/metadata-store.ts';
import { decodeEntry, stored } from '../backend/records.ts';
import { readRegistry } from '../membership/registry.ts';
import { MIRRORS, SYNCS } from '../mirror/records.ts';
import { cachedFiles } from '../odb/caches.ts';
import { fileNames, type PackRef } from '../odb/stored-pack.ts';
import { DELETED, manifestKey } from '../repository/manifest.ts';
import { findName, nameKey, RESERVED } from '../repository/name-index.ts';
import { problemKeys } from '../repository/problems.ts';
import type { Job, Pins } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Policy } from './policy.ts';
import { SCRUBS } from './scrub.ts';

/** `git-dht-node copy` holds a lock whose name starts with this for as long as it reads. */
export const COPIES = 'copies/';
const CONCURRENT_DELETES = 8;
const RETRY_MS = 500;

export interface Deleted {
  files: number;
  bytes: number;
}

/** Deletes stored files that are no longer in use. */
export class Sweeper {
  constructor(
    private readonly stores: Stores & { disk: DiskCache | undefined },
    private readonly pins: Pins,
    private readonly policy: Policy,
  ) {}

  /**
   * Deletes the stored files that the manifest does not name. No name is ever written twice, so a listed file can
   * come into use only through work that began before the listing. The first swap raises the sweep epoch, which tells
   * that work from later work. The second fences it, so that what is left of it cannot commit. Safety therefore
   * depends on no clock and on no lease; the waits only keep running requests from failing.
   *
   * If another sweep is running, a job that a client follows waits for it, and any other resolves to undefined.
   */
  async sweep(job: Job): Promise<Deleted | undefined> {
    const { repository, progress } = job;
    const { queue } = repository;
    await repository.snapshot();
    const id = await repository.id();
    const claim = { meta: this.stores.meta, name: `sweep/${id}`, signal: job.signal };
    const lock = await (progress ? waitForLock(claim) : tryLock(claim));
    if (!lock) return undefined;
    return holding(lock, async (signal) => {
      const listed = await this.list(id);
      const unusedBy = async ({ storage, manifest }: Snapshot): Promise<StoredFile[]> => {
        const named = await fileNames(cachedFiles(storage), manifest);
        return listed.filter(({ key }) => !named.has(key.slice(id.length + 1)));
      };
      const hasExpired = ({ created }: PackRef): boolean =>
        Date.now() - created * 1000 > this.policy.retiredMs;
      const before = await repository.snapshot();
      if (!before.manifest.retired.some(hasExpired) && (await unusedBy(before)).length === 0)
        return { files: 0, bytes: 0 };

      await progress?.('Waiting for the requests that are running\n');
      const marked = await queue.commit(before, (draft) => {
        draft.retired = draft.retired.filter((pack) => !hasExpired(pack));
        return ++draft.sweepEpoch;
      });
      await this.waitForPins(id, marked.result, signal);
      const fenced = await queue.commit(marked.snapshot, (draft) => {
        draft.fencedEpoch = Math.max(draft.fencedEpoch, marked.result);
        return ++draft.sweepEpoch;
      });
      const unused = await unusedBy(fenced.snapshot);
      await this.waitForPins(id, fenced.result, signal);
      return this.delete(unused, signal);
    });
  }

  /** Deletes all the stored files of a repository that no longer exists. */
  async deleteAll(id: string, signal: AbortSignal): Promise<void> {
    await this.delete(await this.list(id), signal);
  }

  /** Deletes for good what the chunk store keeps of a repository's deleted files. It may resolve to a warning. */
  eraseDeleted(id: string): Promise<string | undefined> {
    return this.stores.chunks.eraseDeleted(`${id}/`);
  }

  /** Whether a copy is running, or any node runs work on the repository that began before `sweepEpoch`. */
  async isPinned(id: string, sweepEpoch = Infinity): Promise<boolean> {
    const { meta } = this.stores;
    const peers = (await readRegistry(meta)).filter(({ state }) => state !== 'down');
    const reports = [this.pins.earliest, ...peers.map(({ record }) => record.pins)];
    if (reports.some((earliest) => earliest[id] < sweepEpoch)) return true;
    for await (const copy of meta.scan(LOCKS + COPIES)) return Boolean(copy);
    return false;
  }

  private async waitForPins(id: string, sweepEpoch: number, signal: AbortSignal): Promise<void> {
    await sleep(this.policy.graceMs, undefined, { signal });
    while (await this.isPinned(id, sweepEpoch)) await sleep(RETRY_MS, undefined, { signal });
  }

  private async list(id: string): Promise<StoredFile[]> {
    const files = [];
    for await (const file of this.stores.chunks.list(`${id}/`)) files.push(file);
    return files;
  }

  private async delete(files: StoredFile[], signal: AbortSignal): Promise<Deleted> {
    const limit = pLimit(CONCURRENT_DELETES);
    const remove = async ({ key }: StoredFile): Promise<void> => {
      signal.throwIfAborted();
      await this.stores.chunks.delete(key);
      await this.stores.disk?.delete(key);
    };
    await limit.map(files, remove).finally(() => limit.clearQueue());
    return { files: files.length, bytes: files.reduce((sum, { size }) => sum + size, 0) };
  }
}

/**
 * Deletes the stored files of repositories that were deleted, or whose first push never finished. It acts on an id in
 * the second run that finds it, because by then every node has reported its pins.
 */
export class DeletedRepositoryCleaner {
  private known = new Set<string>();

  constructor(
    private readonly meta: MetadataStore,
    private readonly sweeper: Sweeper,
    private readonly log: Logger,
  ) {}

  async run(signal: AbortSignal): Promise<void> {
    const entries: Entry[] = [];
    for (const prefix of [RESERVED, DELETED])
      for await (const entry of this.meta.scan(prefix)) entries.push(entry);
    const due = entries.filter(({ key }) => this.known.has(key));
    this.known = new Set(entries.map(({ key }) => key));
    for (const entry of due) {
      const id = entry.key.slice(entry.key.indexOf('/') + 1);
      if (await this.sweeper.isPinned(id)) continue;
      const cleaning = entry.key.startsWith(RESERVED)
        ? this.cancelReservation(id, entry)
        : this.erase(id, signal);
      await cleaning.catch((err: unknown) => {
        signal.throwIfAborted();
        this.log.warn({ key: entry.key, err }, 'housekeeping failed');
      });
    }
  }

  /** Frees the name. A first push that is still running expects the name, and so can no longer commit. */
  private async cancelReservation(id: string, entry: Entry): Promise<void> {
    const { meta } = this;
    const { key, revision } = entry;
    const { name } = decodeEntry(stored.Reservation, entry);
    const named = await findName(meta, name);
    const own = named?.id === id ? [named] : [];
    await meta.transact({
      expect: [{ key, revision }, { key: manifestKey(id), revision: 0 }, ...own],
      put: [{ key: DELETED + id, value: Buffer.alloc(0) }],
      delete: [key, ...own.map(() => nameKey(name))],
    });
  }

  private async erase(id: string, signal: AbortSignal): Promise<void> {
    await this.sweeper.deleteAll(id, signal);
    await this.meta.transact({
      expect: [],
      delete: [...[DELETED, SCRUBS, MIRRORS, SYNCS].map((prefix) => prefix + id), ...problemKeys(id)],
    });
  }
}
