import pLimit from 'p-limit';
import type { Logger } from 'pino';
import { coalesce } from '../../shared/async/coalesce.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Problems } from '../repository/problems.ts';
import type { Job, Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { isStale } from './cached-pack.ts';
import { collectGarbage } from './gc.ts';
import type { MaintenanceContext } from './policy.ts';
import { expireHistory } from './retention.ts';
import { mergeSmallPacks, mergeStart } from './rewrite.ts';
import type { Scrubber } from './scrub.ts';
import type { Sweeper } from './sweep.ts';

/** A repository that is never idle is maintained after this many times `quietMs`. */
const MAX_POSTPONEMENTS = 20;
/** Each push leaves a small reftable behind. */
const PUSHES_PER_SWEEP = 50;
const CONCURRENT_SWEEPS = 16;

export type Maintenance = MaintenanceContext & { sweeper: Sweeper; scrubber: Scrubber; problems: Problems };

interface PendingJobs {
  merge: () => Promise<void>;
  sweep: () => Promise<void>;
  pushesSinceSweep: number;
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
    private readonly context: Maintenance,
    private readonly log: Logger,
    private readonly stopping: AbortSignal,
  ) {}

  afterPush(repository: Repository, { manifest }: Snapshot): void {
    const pending = this.pendingFor(repository);
    const { quietMs } = this.context.policy;
    pending.pushesSinceSweep++;
    if (mergeStart(manifest.packs) !== undefined) void pending.merge();
    if (!pending.idle)
      pending.idle = {
        timer: setTimeout(() => this.runWhenIdle(repository), quietMs).unref(),
        since: Date.now(),
      };
    else if (Date.now() - pending.idle.since < quietMs * MAX_POSTPONEMENTS) pending.idle.timer.refresh();
  }

  /** Starts a sweep now, and another when a retired pack may be deleted. */
  startSweep(repository: Repository): void {
    const pending = this.pendingFor(repository);
    pending.pushesSinceSweep = 0;
    void pending.sweep();
  }

  /** Runs all that is due once in each round. A failure is reported, and only a cancellation is thrown. */
  async runPeriodicJobs(job: Job): Promise<void> {
    try {
      // A damaged repository is left as it is, so that it can be repaired.
      if ((await this.longJobs(() => this.context.scrubber.scrub(job))).problemCount > 0) return;
      await this.longJobs(async () => {
        await expireHistory(this.context, job, []);
        await collectGarbage(this.context, job, 'if stale');
      });
      await this.succeeded(job.repository);
      this.startSweep(job.repository);
    } catch (error) {
      job.signal.throwIfAborted();
      await this.failed(job.repository, error);
    }
  }

  /** Ends the repository's maintenance problem, after a repack or a garbage collection has worked. */
  succeeded(repository: Repository): Promise<void> {
    return this.context.problems.report(repository, 'maintenance', undefined);
  }

  private async failed(repository: Repository, error: unknown): Promise<void> {
    this.log.warn({ repository: repository.name, err: error }, 'housekeeping failed');
    const { code, message } = DhtError.from(error);
    // A job that lost a race or a store for a moment is simply run again later. Health reports show a failing store.
    if (code === 'CONFLICT' || code === 'UNAVAILABLE' || repository.stale) return;
    await this.context.problems.report(repository, 'maintenance', message).catch(() => {});
  }

  private runWhenIdle(repository: Repository): void {
    const pending = this.pendingFor(repository);
    pending.idle = undefined;
    void this.runAndLog(repository, (job) =>
      this.longJobs(async () => {
        job.signal.throwIfAborted();
        const stale = await isStale(await repository.snapshot(), job.signal);
        const repacked = stale && (await collectGarbage(this.context, job, 'if stale')) !== undefined;
        if (repacked) await this.succeeded(repository);
        if (repacked || pending.pushesSinceSweep >= PUSHES_PER_SWEEP) this.startSweep(repository);
      }),
    );
  }

  private async sweep(job: Job): Promise<void> {
    const { repository } = job;
    const pending = this.pendingFor(repository);
    const { retiredMs } = this.context.policy;
    await this.sweeps(() => this.context.sweeper.sweep(job));
    clearTimeout(pending.nextSweep);
    if ((await repository.snapshot()).manifest.retired.length > 0)
      pending.nextSweep = setTimeout(() => this.startSweep(repository), retiredMs).unref();
  }

  private async runAndLog(repository: Repository, work: (job: Job) => Promise<void>): Promise<void> {
    const { stopping } = this;
    if (stopping.aborted) return;
    await work({ repository, signal: stopping }).catch(async (error: unknown) => {
      if (!stopping.aborted && !repository.stale) await this.failed(repository, error);
    });
  }

  private pendingFor(repository: Repository): PendingJobs {
    const pending = this.pending.get(repository) ?? {
      merge: coalesce(() => this.runAndLog(repository, (job) => mergeSmallPacks(this.context, job))),
      sweep: coalesce(() => this.runAndLog(repository, (job) => this.sweep(job))),
      pushesSinceSweep: 0,
    };
    this.pending.set(repository, pending);
    return pending;
  }
}
