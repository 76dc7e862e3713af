import pLimit from 'p-limit';
import { Backoff } from '../../shared/async/backoff.ts';
import { coalesce } from '../../shared/async/coalesce.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import { holding, waitForLock } from '../backend/locks.ts';
import type { Manifest } from '../repository/manifest.ts';
import type { Repository } from '../repository/repository.ts';
import { addedFiles, topFiles } from './added-files.ts';
import { Holders, inBackground } from './holders.ts';
import { REPLICAS } from './records.ts';
import { ReplicaFiles } from './replica-files.ts';
import { install, isNewer, type StoreDependencies } from './replica-store.ts';

export interface CopierDependencies extends StoreDependencies {
  onDownload(bytes: number): void;
  /** Is called after a whole manifest has been stored. */
  onInstalled(manifest: Manifest): void;
}

/** Copies the files of the newest manifest that a replica has been given, and then stores that manifest. */
export class Copier {
  readonly holders: Holders;
  /** The bytes that it has downloaded. */
  receivedBytes = 0;
  /** Resolves when the store has a manifest that is at least as new as any that has been given so far. */
  readonly run = coalesce(() => this.copyNewest());
  private files: ReplicaFiles | undefined;
  private newest: Manifest | undefined;
  /** Some files of `newest` have not come with it. */
  private needsTransfer = false;
  private retry: NodeJS.Timeout | undefined;
  private readonly backoff = new Backoff(1000, 300_000);

  /** `hold` has the home keep its present files, until the function that it resolves to is called. */
  constructor(
    private readonly name: string,
    private readonly dependencies: CopierDependencies,
    private readonly hold: (signal: AbortSignal) => Promise<() => void>,
  ) {
    this.holders = new Holders(name, dependencies.links, (bytes) => {
      this.receivedBytes += bytes;
      dependencies.onDownload(bytes);
    });
  }

  /** The stored manifest, or a newer one that has been given. There is none before the first copy has begun. */
  newestOf(stored: Manifest): Manifest | undefined {
    const { newest } = this;
    if (newest?.epoch === stored.epoch && isNewer(newest, stored)) return newest;
    return stored.homeRevision > 0 ? stored : undefined;
  }

  /** Takes a manifest that is newer than `newestOf` gives. `isWhole` says that the chunk store has all of its files. */
  add(manifest: Manifest, isWhole: boolean): void {
    this.newest = manifest;
    this.needsTransfer ||= !isWhole;
  }

  filesOf(repository: Repository, home: string): ReplicaFiles {
    if (this.files?.repository !== repository) this.files = new ReplicaFiles(repository, this.holders);
    this.files.home = home;
    return this.files;
  }

  /** Copies the manifest of another region's replica, whose home is lost. */
  async copyFrom(region: string, manifest: Manifest): Promise<void> {
    [this.newest, this.needsTransfer, this.holders.others] = [manifest, false, [region]];
    await this.run().finally(() => (this.holders.others = []));
  }

  /** A home that is out of reach needs no timer, since its next answer starts the copy again. */
  runInBackground(): void {
    const { log, stopping } = this.dependencies;
    this.run().catch((err: unknown) => {
      if (stopping.aborted || hasReason(err, 'home-unreachable') || this.retry) return;
      log.warn({ err, repository: this.name }, 'a replica could not be copied, and will be tried again');
      this.retry = setTimeout(() => {
        this.retry = undefined;
        this.runInBackground();
      }, this.backoff.next()).unref();
    });
  }

  private async copyNewest(): Promise<void> {
    const { meta, repositories, stopping } = this.dependencies;
    const { repository, snapshot } = await repositories.find(this.name);
    if (!snapshot?.manifest.home || this.newestOf(snapshot.manifest) !== this.newest) return;
    if (!this.needsTransfer) return this.store(stopping);
    // The lock keeps the region's nodes from downloading the same files.
    const lock = await waitForLock({ meta, name: `${REPLICAS}${await repository.id()}`, signal: stopping });
    await holding(lock, async (signal) => {
      const release = await this.hold(signal);
      this.needsTransfer = false;
      try {
        await this.store(signal);
      } catch (error) {
        this.needsTransfer = true;
        throw error;
      } finally {
        release();
      }
    });
  }

  private async store(signal: AbortSignal): Promise<void> {
    const { repository, snapshot } = await this.dependencies.repositories.find(this.name);
    const target = this.newest;
    if (!snapshot?.manifest.home || !target || this.newestOf(snapshot.manifest) !== target) return;
    const files = this.filesOf(repository, target.home);
    const had = new Set(topFiles(snapshot.manifest));
    await repository.whilePinned(snapshot, async () => {
      const names = await addedFiles(files, target, (name) => had.has(name));
      // Each copy has only so many files waiting, so a large one does not hold up those of other repositories.
      const limit = pLimit(inBackground.concurrency);
      const ensure = (name: string): Promise<number> => {
        signal.throwIfAborted();
        if (repository.stale) throw new DhtError('repository-changed', 'the replica was deleted meanwhile');
        return inBackground(() => files.ensure(name));
      };
      await limit.map(names, ensure).finally(() => limit.clearQueue());
      await install(repository, target);
    });
    this.backoff.reset();
    this.dependencies.onInstalled(target);
  }
}
