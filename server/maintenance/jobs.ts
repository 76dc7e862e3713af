import type { ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { stored } from '../backend/records.ts';
import type { FetchProcessor } from '../fetch/answer.ts';
import type { MaintenanceJob, Problems } from '../repository/problems.ts';
import type { Job } from '../repository/repository.ts';
import { isStale } from './cached-pack.ts';
import { collectGarbage, type Repack } from './gc.ts';
import { updateIndexes } from './indexes.ts';
import { collectLfsObjects, findLfsCandidates } from './lfs.ts';
import type { MaintenanceContext } from './policy.ts';
import { rehearseShallowClone } from './rehearsal.ts';
import { expireHistory } from './retention.ts';
import { mergeSmallPacks, mergeStart } from './rewrite.ts';
import type { Scrubber } from './scrub.ts';
import type { Deleted, Sweeper, SweepOptions } from './sweep.ts';

interface Dependencies extends MaintenanceContext {
  sweeper: Sweeper;
  scrubber: Scrubber;
  problems: Problems;
  fetches: FetchProcessor;
}

/**
 * Runs the maintenance jobs, for the scheduler and for admins. A job that fails is a problem of the repository until
 * that same job works, on any node. The failure is thrown as well.
 */
export class MaintenanceJobs {
  constructor(private readonly dependencies: Dependencies) {}

  /** Merges the newest packs if that is due, and resolves to whether it was. */
  async merge(job: Job): Promise<boolean> {
    const isDue = await this.reportingFailure('merge', job, async () => {
      const { packs } = (await job.repository.snapshot()).manifest;
      if (mergeStart(packs) === undefined) return false;
      await mergeSmallPacks(this.dependencies, job);
      return true;
    });
    await this.worked('merge', job);
    return isDue;
  }

  /** Resolves to the number of dropped objects, or to undefined if another node is at this job. */
  async collect(job: Job, repack: Repack): Promise<number | undefined> {
    const dropped = await this.reportingFailure('repack', job, async () => {
      const before = await job.repository.snapshot();
      const count = await collectGarbage(this.dependencies, job, repack);
      // The repack has worked whatever happens to this, and a real clone reports its own failure.
      if (count !== undefined) await rehearseShallowClone(this.dependencies, job, before).catch(() => {});
      return count;
    });
    if (dropped === undefined) return undefined;
    // A collection that leaves the cached pack stale has not tried the repack that may have failed.
    if (
      repack !== 'for garbage' ||
      !(await isStale(await job.repository.snapshot(), this.dependencies, job.signal))
    )
      await this.worked('repack', job);
    return dropped;
  }

  /** Resolves to whether the cached pack was stale and this node has rebuilt it. */
  async repackIfStale(job: Job): Promise<boolean> {
    const stale = await this.reportingFailure('repack', job, async () =>
      isStale(await job.repository.snapshot(), this.dependencies, job.signal),
    );
    return stale && (await this.collect(job, 'if stale')) !== undefined;
  }

  /** Converts old indexes and adds bitmaps, where that is due. Resolves to whether stored files were replaced. */
  async updateIndexes(job: Job): Promise<boolean> {
    const replaced = await this.reportingFailure('indexing', job, () =>
      updateIndexes(this.dependencies, job),
    );
    await this.worked('indexing', job);
    return replaced;
  }

  /** Resolves to the number of ref updates that were dropped. */
  async expire(job: Job, purge: ByteString[]): Promise<number> {
    const updates = await this.reportingFailure('expiry', job, () =>
      expireHistory(this.dependencies, job, purge),
    );
    await this.worked('expiry', job);
    return updates;
  }

  /**
   * Drops old updates from the ref history, then the Git objects that nothing reaches, and then the LFS objects that
   * nothing points to. Resolves to the numbers of the first two.
   */
  async collectAll(
    job: Job,
    purge: ByteString[],
    repack: Repack,
  ): Promise<{ updates: number; objects?: number }> {
    const { dependencies } = this;
    const candidates = await this.reportingFailure('repack', job, () => findLfsCandidates(dependencies, job));
    const updates = await this.expire(job, purge);
    const objects = await this.collect(job, repack);
    await this.reportingFailure('repack', job, () =>
      collectLfsObjects(dependencies, job, candidates, purge.length > 0),
    );
    return { updates, objects };
  }

  /** Resolves to undefined if another node is at this job. */
  async sweep(job: Job, options?: SweepOptions): Promise<Deleted | undefined> {
    const deleted = await this.reportingFailure('sweep', job, () =>
      this.dependencies.sweeper.sweep(job, options),
    );
    if (deleted) await this.worked('sweep', job);
    return deleted;
  }

  /** Damage is no failure of this job. The scrubber reports it as a problem of its own kind. */
  async scrub(job: Job): Promise<stored.Scrub> {
    const report = await this.reportingFailure('scrub', job, () => this.dependencies.scrubber.scrub(job));
    await this.worked('scrub', job);
    return report;
  }

  private worked(name: MaintenanceJob, { repository }: Job): Promise<void> {
    return this.dependencies.problems.reportJob(repository, name, undefined);
  }

  private async reportingFailure<T>(
    name: MaintenanceJob,
    { repository, signal }: Job,
    work: () => Promise<T>,
  ): Promise<T> {
    try {
      return await work();
    } catch (error) {
      const { code, reason, message } = DhtError.from(error);
      // A job that lost a race or a store for a moment is simply run again later. Health reports show a failing store.
      const isPassing = code === 'CONFLICT' || code === 'UNAVAILABLE';
      const isGone = repository.stale || reason === 'repository-not-found';
      if (!isPassing && !isGone && !signal.aborted)
        await this.dependencies.problems.reportJob(repository, name, message).catch(() => {});
      throw error;
    }
  }
}
