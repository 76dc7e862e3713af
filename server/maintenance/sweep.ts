import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import type { Logger } from 'pino';
import type { StoredFile } from '../backend/chunk-store.ts';
import type { DiskCache } from '../backend/disk-cache.ts';
import type { Stores } from '../backend/installation.ts';
import { holding, LOCKS, tryLock, waitForLock } from '../backend/locks.ts';
import type { Entry, MetadataStore } from '../backend/metadata-store.ts';
import { decodeEntry, stored } from '../backend/records.ts';
import { deleteWebhooks } from '../hooks/webhooks/records.ts';
import { deleteCheckRecords } from '../hooks/check-records.ts';
import { partsPrefix, partsStem, stemOfKey } from '../lfs/parts.ts';
import { deleteLfsRecords, lastUse, listObjects } from '../lfs/records.ts';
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

export interface SweepOptions {
  lfs?: boolean;
  catchUp?: () => Promise<void>;
}

/** Deletes stored files that are no longer in use. */
export class Sweeper {
  constructor(
    private readonly stores: Stores & { disk: DiskCache | undefined },
    private readonly pins: Pins,
    readonly policy: Policy,
  ) {}

  /**
   * Deletes the stored files that the manifest does not name. No name is ever written twice, so a listed file can
   * come into use only through work that began before the listing. The first swap raises the sweep epoch, which tells
   * that work from later work. The second fences it, so that what is left of it cannot commit. Safety therefore
   * depends on no clock and on no lease; the waits only keep running requests from failing.
   *
   * With `lfs`, it does the same for the parts of LFS objects, which records name. They can be many to list.
   *
   * A replica may hold files of a manifest that it has not stored yet. So it is swept only with `catchUp`, which must
   * store a manifest that the home has had since the listing. The home never names a file again that it has dropped.
   *
   * If another sweep is running, a job that a client follows waits for it, and any other resolves to undefined.
   */
  async sweep(job: Job, { lfs = false, catchUp }: SweepOptions = {}): Promise<Deleted | undefined> {
    const { repository, progress } = job;
    const { queue } = repository;
    await repository.snapshot();
    const id = await repository.id();
    const claim = { meta: this.stores.meta, name: `sweep/${id}`, signal: job.signal };
    const lock = await (progress ? waitForLock(claim) : tryLock(claim));
    if (!lock) return undefined;
    return holding(lock, async (signal) => {
      const listed = await this.list(`${id}/`);
      const parts = lfs ? await this.list(partsPrefix(id)) : [];
      const unusedBy = async ({ storage, manifest }: Snapshot): Promise<StoredFile[]> => {
        const named = await fileNames(cachedFiles(storage), manifest);
        const stems = new Set(
          parts.length > 0 ? (await listObjects(this.stores.meta, id)).map(partsStem) : [],
        );
        return [
          ...listed.filter(({ key }) => !named.has(key.slice(id.length + 1))),
          ...parts.filter(({ key }) => !stems.has(stemOfKey(key))),
        ];
      };
      const hasExpired = ({ created }: PackRef): boolean =>
        Date.now() - created * 1000 > this.policy.retiredMs;
      await catchUp?.();
      const before = await repository.snapshot();
      if (before.manifest.home && !catchUp) return undefined;
      if (!before.manifest.retired.some(hasExpired) && (await unusedBy(before)).length === 0)
        return { files: 0, bytes: 0 };

      await progress?.('Waiting for the requests that are running\n');
      const marked = await queue.commitAnywhere(before, (draft) => {
        draft.retired = draft.retired.filter((pack) => !hasExpired(pack));
        return ++draft.sweepEpoch;
      });
      await this.waitForPins(id, marked.result, signal);
      const fenced = await queue.commitAnywhere(marked.snapshot, (draft) => {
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
    for (const prefix of [`${id}/`, partsPrefix(id)]) await this.delete(await this.list(prefix), signal);
  }

  /** Deletes for good what the chunk store keeps of a repository's deleted files. It may resolve to a warning. */
  async eraseDeleted(id: string): Promise<string | undefined> {
    const { chunks } = this.stores;
    const warning = await chunks.eraseDeleted(`${id}/`);
    return (await chunks.eraseDeleted(partsPrefix(id))) ?? warning;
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

  async waitForPins(id: string, sweepEpoch: number, signal: AbortSignal): Promise<void> {
    await sleep(this.policy.graceMs, undefined, { signal });
    while (await this.isPinned(id, sweepEpoch)) await sleep(RETRY_MS, undefined, { signal });
  }

  private async list(prefix: string): Promise<StoredFile[]> {
    const files = [];
    for await (const file of this.stores.chunks.list(prefix)) files.push(file);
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

  /** Deletes the stored files of a deleted repository as soon as no request reads them. */
  async eraseSoon(id: string, signal: AbortSignal): Promise<void> {
    await this.sweeper.waitForPins(id, Infinity, signal);
    if (await this.meta.get(DELETED + id)) await this.erase(id, signal);
  }

  /** Frees the name. A first push that is still running expects the name, and so can no longer commit. */
  private async cancelReservation(id: string, entry: Entry): Promise<void> {
    const { meta } = this;
    const { key, revision } = entry;
    // Git LFS uploads its objects before the first push.
    const since = (Date.now() - this.sweeper.policy.lfsGraceMs) / 1000;
    if ((await listObjects(meta, id)).some((object) => lastUse(object) > since)) return;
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
    await deleteLfsRecords(this.meta, id);
    await deleteWebhooks(this.meta, id);
    await deleteCheckRecords(this.meta, id);
    await this.sweeper.deleteAll(id, signal);
    await this.meta.transact({
      expect: [],
      delete: [...[DELETED, SCRUBS, MIRRORS, SYNCS].map((prefix) => prefix + id), ...problemKeys(id)],
    });
  }
}
