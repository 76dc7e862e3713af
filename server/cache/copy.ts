import pLimit from 'p-limit';
import { abortable } from '../../shared/async/signals.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import { size } from '../../shared/format.ts';
import { SHA1, type HashAlgorithm, type ObjectId } from '../../shared/git/object.ts';
import { holding, waitForLock } from '../backend/locks.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import type { HostTarget } from '../host/client.ts';
import { isOutage, isRefusal, unusable } from '../host/failures.ts';
import type { HostGit } from '../host/git.ts';
import { differences, movedHead, pushUpdates } from '../mirror/sync.ts';
import type { Upstream } from '../mirror/upstream.ts';
import type { PushProcessor } from '../push/push.ts';
import { MAIN, setHead } from '../repository/default-branch.ts';
import { ALL_OBJECTS } from '../repository/manifest.ts';
import { CACHED_NAMES } from '../repository/name-index.ts';
import type { RefUpdate } from '../repository/ref-transaction.ts';
import type { Repositories, Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { CACHED, CACHED_CHANGES, deleteCopy, UsageRecord } from './records.ts';
import { expiredWantedRefs, hasAll, missingFrom, wantedRef } from './wants.ts';

/** With more wants that are no branch or tag, the branches are downloaded first, since they probably reach most of them. */
const MAX_WANTED_WITH_BRANCHES = 100;
/** After a pack with all branches has been refused, it is not downloaded again for this long. */
const REFUSED_MS = 10 * 60_000;

export interface CopyDependencies {
  meta: MetadataStore;
  repositories: Repositories;
  pushes: PushProcessor;
  git: HostGit;
  stopping: AbortSignal;
  /** Is called after each download of a pack. */
  onDownload(target: HostTarget, bytes: number): void;
}

/** A host's branches and tags as it has listed them to one caller, who began to ask at `askedMs`. */
interface Listing {
  upstream: Upstream;
  askedMs: number;
}

/**
 * A node's handle on the cache's copy of one repository. It downloads one pack at a time, which serves all who wait.
 * It decides nothing about access: a caller must have been admitted by the host, and must be given only what the host
 * would give.
 */
export class Copy extends UsageRecord {
  /** When its refs were last updated in the background. */
  refreshedMs = 0;
  /** A line about the download that is running, for those who wait for it. */
  progress = '';
  private refused: { error: DhtError; untilMs: number } | undefined;
  private readonly mutex = pLimit(1);
  /** The wants of each request that waits. A failure is passed on to the requests that its download was to serve. */
  private readonly waiting = new Set<{ wants: ObjectId[]; failure?: unknown }>();

  constructor(
    readonly name: string,
    private readonly dependencies: CopyDependencies,
  ) {
    super(dependencies.meta, CACHED + name);
  }

  async has(wants: ObjectId[]): Promise<boolean> {
    return hasAll((await this.find()).snapshot, wants);
  }

  /**
   * Downloads the wants that the copy lacks, with all new branches and tags. Resolves to false if another request's
   * download has brought them. A download that has begun goes on when `signal` aborts, since a retry will need it.
   */
  async download(target: HostTarget, wants: ObjectId[], signal: AbortSignal): Promise<boolean> {
    const waiter: { wants: ObjectId[]; failure?: unknown } = { wants };
    this.waiting.add(waiter);
    const work = this.mutex(async () => {
      signal.throwIfAborted();
      if (await this.has(wants)) return false;
      if (waiter.failure) throw DhtError.from(waiter.failure);
      return this.locked((lockSignal) => this.downloadLocked(target, wants, lockSignal));
    });
    return abortable(work, signal).finally(() => this.waiting.delete(waiter));
  }

  /**
   * Resolves to a snapshot whose branches and tags are those that the host has shown the caller since this call. Unless
   * it `announces`, the subscribers are not told of a change.
   */
  async confirm(target: HostTarget, announces = true): Promise<Snapshot> {
    const listing = await this.list(target);
    return (
      (await this.snapshotLike(listing)) ??
      this.mutex(async () => {
        const synced = await this.snapshotLike(listing);
        // An older listing than the last that was applied would move the refs back.
        const isNewest = listing.askedMs > this.confirmedMs;
        return (
          synced ??
          this.locked(async (signal) =>
            this.sync(target, isNewest ? listing : await this.list(target), { wants: [], announces }, signal),
          )
        );
      })
    );
  }

  /** Creates the copy if there is none, or if the host now has a repository with another `hash` at its URL. */
  async open(hash?: HashAlgorithm): Promise<{ repository: Repository; snapshot: Snapshot }> {
    const { repository, snapshot } = await this.find();
    if (snapshot && (!hash || snapshot.hash === hash)) return { repository, snapshot };
    if (snapshot) {
      await deleteCopy(this.dependencies.meta, this.name);
      return this.open(hash);
    }
    const created = await repository.queue.commit(repository.emptySnapshot(hash ?? SHA1), (draft) => {
      if (draft.version > 0) return;
      setHead(draft, MAIN, ++draft.version);
      draft.upstream = this.name.slice(CACHED_NAMES.length);
      // A client gets what the host would send it, and checks that as it would then.
      draft.acceptedObjects = [ALL_OBJECTS];
    });
    this.confirmedMs = 0;
    this.usedMs = Date.now();
    await this.save();
    return { repository, snapshot: created.snapshot };
  }

  /** Tells the subscribers on all nodes that the host's refs may have changed. */
  async announce(): Promise<void> {
    const put = [{ key: CACHED_CHANGES + this.name, value: Buffer.alloc(0) }];
    if ((await this.find()).snapshot) await this.dependencies.meta.transact({ expect: [], put });
  }

  private async downloadLocked(target: HostTarget, wants: ObjectId[], signal: AbortSignal): Promise<boolean> {
    // Another node may have held the lock.
    if (await this.has(wants)) return false;
    const served = [...this.waiting];
    try {
      const listing = await this.list(target);
      const all = [...wants, ...served.flatMap((waiter) => waiter.wants)];
      // A branch or another caller's want may be what fails, so the caller's own wants are then tried by themselves.
      const failure = await this.sync(target, listing, { wants: all, announces: true }, signal).then(
        () => undefined,
        (error: unknown) => DhtError.from(error),
      );
      if (failure && (isOutage(failure) || isRefusal(failure) || signal.aborted)) throw failure;
      const opened = await this.open(listing.upstream.hash);
      const updates = (await missingFrom(opened.snapshot, wants)).map(wantedRef(opened.snapshot));
      if (updates.length === 0) return true;
      const error = await this.apply(target, opened, listing.upstream, updates, signal);
      if (error) throw error;
      if (await hasAll(await opened.repository.snapshot(), wants)) return true;
      throw unusable(target, 'has sent a pack without what was asked for');
    } catch (error) {
      // A refusal is about this caller's credentials only.
      const own = new Set(wants);
      const isAlike = (others: ObjectId[]): boolean => isOutage(error) || others.every((id) => own.has(id));
      for (const waiter of isRefusal(error) ? [] : this.waiting)
        if (isAlike(waiter.wants)) waiter.failure = error;
      throw error;
    }
  }

  /** Gives the copy the listed branches and tags, and the `wants`. */
  private async sync(
    target: HostTarget,
    listing: Listing,
    { wants, announces }: { wants: ObjectId[]; announces: boolean },
    signal: AbortSignal,
  ): Promise<Snapshot> {
    if (this.refused && Date.now() < this.refused.untilMs) throw this.refused.error;
    const { upstream, askedMs } = listing;
    const opened = await this.open(upstream.hash);
    const { repository, snapshot } = opened;
    const tips = new Set(upstream.refs.values());
    const others = (await missingFrom(snapshot, wants)).filter((id) => !tips.has(id));
    const changes = await differences(snapshot, upstream);
    const updates = [
      ...changes,
      ...(await expiredWantedRefs(snapshot)),
      ...(others.length <= MAX_WANTED_WITH_BRANCHES ? others.map(wantedRef(snapshot)) : []),
    ];
    const error = await this.apply(target, opened, upstream, updates, signal);
    if (error) {
      this.refused = { error, untilMs: Date.now() + REFUSED_MS };
      throw error;
    }
    this.confirmedMs = askedMs;
    await Promise.all([this.save(), announces && changes.length > 0 && this.announce()]);
    return repository.snapshot();
  }

  /** Resolves to an error if the pack is refused for what it holds. */
  private async apply(
    target: HostTarget,
    { repository, snapshot }: { repository: Repository; snapshot: Snapshot },
    upstream: Upstream,
    updates: RefUpdate[],
    signal: AbortSignal,
  ): Promise<DhtError | undefined> {
    const { pushes } = this.dependencies;
    let bytes = 0;
    const count = (length: number): void => {
      this.progress = `Receiving objects into the cache: ${size((bytes += length))}`;
    };
    const checking = (): void => {
      this.progress = `Checking ${size(bytes)} of objects in the cache`;
    };
    async function* pack(wants: ObjectId[], haves: ObjectId[]): AsyncGenerator<Buffer> {
      for await (const data of upstream.pack(wants, haves)) {
        count(data.length);
        yield data;
      }
      checking();
    }
    const job = { repository, signal, pushes, address: { url: snapshot.manifest.upstream } };
    this.progress = 'Waiting for the host to pack';
    try {
      const failed = await repository.whilePinned(snapshot, () =>
        pushUpdates(job, snapshot, { ...upstream, pack }, updates),
      );
      return failed?.error.withMessage(`the cache cannot store ${target.url}: ${failed.error.message}`);
    } finally {
      this.progress = '';
      this.usedMs = Date.now();
      if (bytes > 0) this.dependencies.onDownload(target, bytes);
    }
  }

  private async list(target: HostTarget): Promise<Listing> {
    const askedMs = Date.now();
    return { askedMs, upstream: await this.dependencies.git.upstream(target) };
  }

  /** The present snapshot, if it has the listed refs. */
  private async snapshotLike({ upstream, askedMs }: Listing): Promise<Snapshot | undefined> {
    const { snapshot } = await this.find();
    if (snapshot?.hash !== upstream.hash) return undefined;
    if ((await differences(snapshot, upstream)).length > 0 || (await movedHead(snapshot, upstream)))
      return undefined;
    this.confirmedMs = Math.max(this.confirmedMs, askedMs);
    return snapshot;
  }

  private find(): Promise<{ repository: Repository; snapshot: Snapshot | undefined }> {
    return this.dependencies.repositories.find(this.name);
  }

  /** Another node may evict the copy during the work, which then starts again. */
  private async locked<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { meta, stopping } = this.dependencies;
    const lock = await waitForLock({ meta, name: CACHED + this.name, signal: stopping });
    return holding(lock, (signal) =>
      work(signal).catch((error: unknown) => {
        if (!hasReason(error, 'repository-changed')) throw error;
        return work(signal);
      }),
    );
  }
}
