import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { coalesce } from '../../shared/async/coalesce.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Stores } from '../backend/installation.ts';
import type { MaintenanceJobs } from '../maintenance/jobs.ts';
import { scrubLfsObjects } from '../maintenance/lfs.ts';
import type { Sweeper } from '../maintenance/sweep.ts';
import { fileNames } from '../odb/stored-pack.ts';
import type { Manifest } from '../repository/manifest.ts';
import type { Job } from '../repository/repository.ts';
import { Retries } from '../repository/retries.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { ReplicaLfs } from './replica-lfs.ts';
import type { StoreDependencies } from './replica-store.ts';
import type { Replicas } from './replicas.ts';

/** A busy replica is looked after at most this often. */
const PAUSE_MS = 2000;
const RETRY_MS = 30_000;
const CONCURRENT_REPLICAS = 16;

interface Dependencies extends StoreDependencies, Stores {
  replicas: Replicas;
  replicaLfs: ReplicaLfs;
  jobs: MaintenanceJobs;
  sweeper: Sweeper;
}

/** The housekeeping of replicas. They are never repacked or collected by themselves, but follow their homes in that. */
export class ReplicaUpkeep {
  private readonly pending = new Map<string, () => Promise<void>>();
  private readonly repairs = new Map<string, Promise<void>>();
  private readonly limit = pLimit(CONCURRENT_REPLICAS);

  constructor(private readonly dependencies: Dependencies) {}

  /** Starts what is due: a sweep if the home has had one, and for a pinned replica the copy of new LFS objects. */
  check(name: string): void {
    const { log, stopping } = this.dependencies;
    const run = async (): Promise<void> => {
      await this.limit(() => this.runDue(name)).catch((error: unknown) => {
        const { code } = DhtError.from(error);
        if (stopping.aborted) return;
        if (code !== 'UNAVAILABLE' && code !== 'CONFLICT')
          log.warn(
            { err: error, repository: name },
            "a replica's housekeeping failed, and will be tried again",
          );
        setTimeout(() => this.check(name), RETRY_MS).unref();
      });
      await sleep(PAUSE_MS, undefined, { ref: false });
    };
    if (!this.pending.has(name))
      this.pending.set(
        name,
        coalesce(run, () => this.pending.delete(name)),
      );
    void this.pending.get(name)!();
  }

  /** Repairs the replica, and deletes its unused files. */
  async runPeriodicJobs(job: Job, { manifest }: Snapshot): Promise<void> {
    const { name } = job.repository;
    // A replica that has lost its record in a crash is neither followed nor evicted.
    await this.dependencies.replicas.open(name).usage.save();
    await this.repair(name);
    await this.sweep(job, manifest);
    this.check(name);
  }

  /** Verifies every stored file and LFS object of a replica, so that the damaged ones are downloaded again. */
  repair(name: string): Promise<void> {
    // Many requests may meet the same damage.
    const running = this.repairs.get(name) ?? this.verify(name).finally(() => this.repairs.delete(name));
    this.repairs.set(name, running);
    return running;
  }

  private async verify(name: string): Promise<void> {
    const { repositories, replicas, stopping: signal } = this.dependencies;
    const { repository, snapshot } = await repositories.find(name);
    if (!snapshot?.manifest.home) return;
    const files = replicas.open(name).copier.filesOf(repository, snapshot.manifest.home);
    await repository.whilePinned(snapshot, async () => {
      const names = await fileNames(files, { ...snapshot.manifest, retired: [] });
      for (const file of names) {
        signal.throwIfAborted();
        await files.ensure(file);
      }
      await scrubLfsObjects(this.dependencies, { repository, signal });
    });
  }

  private async runDue(name: string): Promise<void> {
    const { repositories, replicaLfs, links, stopping } = this.dependencies;
    stopping.throwIfAborted();
    const { repository, snapshot } = await repositories.find(name);
    if (!snapshot || snapshot.manifest.movingTo) return;
    const [job, { manifest }] = [{ repository, signal: stopping }, snapshot];
    if (manifest.home && manifest.homeRevision === 0) return;
    if (manifest.home && manifest.pinned.includes(links.region)) await replicaLfs.copyAll(job, manifest);
    if (manifest.needsSweep) await this.sweep(job, manifest);
  }

  /** A replica that is promoted before it has followed a sweep does that as a home. */
  private async sweep(job: Job, seen: Manifest): Promise<void> {
    const { replicas, replicaLfs, jobs, sweeper } = this.dependencies;
    const { repository } = job;
    if (seen.home) await replicaLfs.dropCollected(job, seen);
    const catchUp = async (): Promise<void> => void (await replicas.catchUp(repository.name));
    if (!(await jobs.sweep(job, { lfs: true, catchUp })))
      throw new DhtError('repository-busy', 'another node is sweeping the replica');
    // The home may have purged a secret, and a replica's old versions are nobody's backup.
    await sweeper.eraseDeleted(await repository.id());
    for (const retries = new Retries(); ; await retries.wait()) {
      const base = await repository.find();
      const { term, homeSweepEpoch, needsSweep } = base?.manifest ?? {};
      if (!base || !needsSweep || term !== seen.term || homeSweepEpoch !== seen.homeSweepEpoch) return;
      if (await repository.replace(base, { ...base.manifest, needsSweep: false })) return;
    }
  }
}
