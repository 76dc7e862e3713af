import pLimit from 'p-limit';
import type { Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { isStale } from './cached-pack.ts';
import { collect } from './collect.ts';
import type { Job } from './job.ts';
import { mergeSmallPacks, mergeStart } from './merge-packs.ts';
import { sweep } from './sweep.ts';

/** A repository that is never quiet is tended after this many quiet periods. */
const MAX_PUTTING_OFF = 20;
/** Each push leaves a small reftable behind. */
const PUSHES_PER_SWEEP = 50;
const CONCURRENT_SWEEPS = 16;

interface Chores {
  merge?: 'running' | 'again';
  sweep?: 'running' | 'again';
  pushes: number;
  quiet?: { timer: NodeJS.Timeout; since: number };
  retiring?: NodeJS.Timeout;
}

/** Starts the housekeeping that the pushes to this node call for, in the background. */
export class Keeper {
  /** Runs the node's long jobs one at a time, so that they leave room for requests. */
  readonly inTurn = pLimit(1);
  private readonly sweeps = pLimit(CONCURRENT_SWEEPS);
  private readonly chores = new WeakMap<Repository, Chores>();

  pushed(repository: Repository, { manifest }: Snapshot): void {
    const chores = this.choresOf(repository);
    const { quietMs } = repository.services.policy;
    chores.pushes++;
    if (mergeStart(manifest.packs) !== undefined) this.repeat(repository, 'merge', mergeSmallPacks);
    if (!chores.quiet)
      chores.quiet = { timer: setTimeout(() => this.tend(repository), quietMs).unref(), since: Date.now() };
    else if (Date.now() - chores.quiet.since < quietMs * MAX_PUTTING_OFF) chores.quiet.timer.refresh();
  }

  /** Sweeps now, and again when a retired pack may go. */
  sweep(repository: Repository): void {
    const chores = this.choresOf(repository);
    chores.pushes = 0;
    this.repeat(repository, 'sweep', async (job) => {
      await this.sweeps(sweep, job);
      clearTimeout(chores.retiring);
      if ((await repository.snapshot()).manifest.retired.length > 0)
        chores.retiring = setTimeout(
          () => this.sweep(repository),
          repository.services.policy.retiredMs,
        ).unref();
    });
  }

  private tend(repository: Repository): void {
    const chores = this.choresOf(repository);
    chores.quiet = undefined;
    void this.attempt(repository, (job) =>
      this.inTurn(async () => {
        job.signal.throwIfAborted();
        const stale = await isStale(await repository.snapshot(), job.signal);
        const repacked = stale && (await collect(job, 'if stale')) !== undefined;
        if (repacked || chores.pushes >= PUSHES_PER_SWEEP) this.sweep(repository);
      }),
    );
  }

  /** A call while the work runs has it run once more. */
  private repeat(repository: Repository, kind: 'merge' | 'sweep', work: (job: Job) => Promise<void>): void {
    const chores = this.choresOf(repository);
    if (chores[kind]) return void (chores[kind] = 'again');
    chores[kind] = 'running';
    void this.attempt(repository, work).then(() => {
      const again = chores[kind] === 'again';
      chores[kind] = undefined;
      if (again) this.repeat(repository, kind, work);
    });
  }

  private async attempt(repository: Repository, work: (job: Job) => Promise<void>): Promise<void> {
    const { stopping, log } = repository.services;
    if (stopping.aborted) return;
    await work({ repository, signal: stopping }).catch((error: unknown) => {
      if (!stopping.aborted && !repository.stale)
        log.warn({ repository: repository.name, err: error }, 'housekeeping failed');
    });
  }

  private choresOf(repository: Repository): Chores {
    const chores = this.chores.get(repository) ?? { pushes: 0 };
    this.chores.set(repository, chores);
    return chores;
  }
}
