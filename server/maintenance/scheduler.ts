import pLimit from 'p-limit';
import type { Logger } from 'pino';
import { coalesce } from '../../shared/async/coalesce.ts';
import type { Job, Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { MaintenanceJobs } from './jobs.ts';
import type { Policy } from './policy.ts';
import { mergeStart } from './rewrite.ts';

/** A repository that is never idle is maintained after this many times `quietMs`. */
const MAX_POSTPONEMENTS = 20;
/** Each push leaves a small reftable behind. */
const PUSHES_PER_SWEEP = 50;
const CONCURRENT_SWEEPS = 16;

interface PendingJobs {
  merge: () => Promise<void>;
  sweep: () => Promise<void>;
  pushesSinceSweep: number;
  /** The next sweep includes the parts of LFS objects, as one does in each round. */
  sweepsLfs?: boolean;
  idle?: { timer: NodeJS.Timeout; since: number };
  /** Fires when a retired pack may be deleted. */
  nextSweep?: NodeJS.Timeout;
}

/**
 * Decides when this node maintains a repository in the background. It starts no job once `stopping` has aborted. Its
 * state is only in memory: whatever a restart loses is done by the next periodic round.
 */
export class MaintenanceScheduler {
  /** Long jobs run one at a time, so that they leave room for requests. */
  private readonly longJobs = pLimit(1);
  private readonly sweeps = pLimit(CONCURRENT_SWEEPS);
  private readonly pending = new WeakMap<Repository, PendingJobs>();

  constructor(
    private readonly jobs: MaintenanceJobs,
    private readonly policy: Policy,
    private readonly log: Logger,
    private readonly stopping: AbortSignal,
  ) {}

  afterPush(repository: Repository, { manifest }: Snapshot): void {
    const pending = this.pendingFor(repository);
    pending.pushesSinceSweep++;
    if (mergeStart(manifest.packs) !== undefined) void pending.merge();
    this.waitForIdle(repository);
  }

  /** Starts the jobs that follow a repack or a garbage collection: a merge if one is due, and a sweep. */
  afterCollection(repository: Repository): void {
    void this.pendingFor(repository).merge();
    this.startSweep(repository);
  }

  /** Converts a repository's old indexes now, since each request is slow until then. */
  upgradeIndexes(repository: Repository): Promise<void> {
    return this.runAndLog(repository, async (job) => {
      if (await this.longJobs(() => this.jobs.updateIndexes(job))) this.startSweep(repository);
    });
  }

  /** Runs all that is due once in each round. A failure is logged, and only a cancellation is thrown. */
  async runPeriodicJobs(job: Job): Promise<void> {
    const { jobs } = this;
    try {
      // A damaged repository is left as it is, so that it can be repaired.
      if ((await this.longJobs(() => jobs.scrub(job))).problemCount > 0) return;
      await this.longJobs(async () => {
        await jobs.collectAll(job, [], 'if stale');
        await jobs.updateIndexes(job);
      });
      this.pendingFor(job.repository).sweepsLfs = true;
      this.afterCollection(job.repository);
    } catch (error) {
      job.signal.throwIfAborted();
      this.logFailure(job.repository, error);
    }
  }

  /** Starts a sweep now, and another when a retired pack may be deleted. */
  private startSweep(repository: Repository): void {
    const pending = this.pendingFor(repository);
    pending.pushesSinceSweep = 0;
    void pending.sweep();
  }

  private async merge(job: Job): Promise<void> {
    // A merged pack has no bitmaps.
    if (await this.jobs.merge(job)) this.waitForIdle(job.repository);
  }

  private waitForIdle(repository: Repository): void {
    const pending = this.pendingFor(repository);
    const { quietMs } = this.policy;
    if (!pending.idle)
      pending.idle = {
        timer: setTimeout(() => this.runWhenIdle(repository), quietMs).unref(),
        since: Date.now(),
      };
    else if (Date.now() - pending.idle.since < quietMs * MAX_POSTPONEMENTS) pending.idle.timer.refresh();
  }

  private runWhenIdle(repository: Repository): void {
    const pending = this.pendingFor(repository);
    pending.idle = undefined;
    void this.runAndLog(repository, (job) =>
      this.longJobs(async () => {
        job.signal.throwIfAborted();
        const repacked = await this.jobs.repackIfStale(job);
        if (repacked) this.afterCollection(repository);
        const replaced = await this.jobs.updateIndexes(job);
        if (replaced || pending.pushesSinceSweep >= PUSHES_PER_SWEEP) this.startSweep(repository);
      }),
    );
  }

  private async sweep(job: Job): Promise<void> {
    const { repository } = job;
    const pending = this.pendingFor(repository);
    const lfs = pending.sweepsLfs ?? false;
    if ((await this.sweeps(() => this.jobs.sweep(job, { lfs }))) && lfs) pending.sweepsLfs = false;
    clearTimeout(pending.nextSweep);
    if ((await repository.snapshot()).manifest.retired.length > 0)
      pending.nextSweep = setTimeout(() => this.startSweep(repository), this.policy.retiredMs).unref();
  }

  private async runAndLog(repository: Repository, work: (job: Job) => Promise<void>): Promise<void> {
    const { stopping } = this;
    if (stopping.aborted) return;
    await work({ repository, signal: stopping }).catch((error: unknown) => {
      if (!stopping.aborted && !repository.stale) this.logFailure(repository, error);
    });
  }

  private logFailure({ name }: Repository, error: unknown): void {
    this.log.warn({ repository: name, err: error }, 'housekeeping failed');
  }

  private pendingFor(repository: Repository): PendingJobs {
    const pending = this.pending.get(repository) ?? {
      merge: coalesce(() => this.runAndLog(repository, (job) => this.merge(job))),
      sweep: coalesce(() => this.runAndLog(repository, (job) => this.sweep(job))),
      pushesSinceSweep: 0,
    };
    this.pending.set(repository, pending);
    return pending;
  }
}
