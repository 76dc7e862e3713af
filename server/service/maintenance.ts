import { encodeText } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { stored } from '../backend/records.ts';
import { clonedRefs, listPacks, type PackList } from '../fetch/cached-packs.ts';
import { checkRefPattern } from '../hooks/protected-refs.ts';
import type { MaintenanceJobs } from '../maintenance/jobs.ts';
import type { MaintenanceScheduler } from '../maintenance/scheduler.ts';
import type { Deleted, Sweeper } from '../maintenance/sweep.ts';
import type { Manifest } from '../repository/manifest.ts';
import type { JobControl } from '../repository/repository.ts';
import type { RequestContext } from './request-context.ts';

type Collected = Partial<Deleted> & { updates: number; objects?: number; warning?: string };

/** The maintenance that an admin asks for. Each method resolves when its work is done. */
export class ManualMaintenance {
  constructor(
    private readonly jobs: MaintenanceJobs,
    private readonly sweeper: Sweeper,
    private readonly scheduler: MaintenanceScheduler,
  ) {}

  async repack(request: RequestContext, client: JobControl): Promise<PackList> {
    if ((await clonedRefs(await request.snapshot())).length === 0)
      throw new DhtError('no-commits', 'the repository has no branch or tag to pack; push one first');
    const { repository } = request;
    await this.jobs.collect({ ...client, repository }, 'always');
    this.scheduler.afterCollection(repository);
    return listPacks(await repository.snapshot(), client.signal);
  }

  /** The refs that match a pattern in `purge` keep only their present value. Returns how much was removed. */
  async gc(request: RequestContext, purge: string[], client: JobControl): Promise<Collected> {
    for (const pattern of purge) checkRefPattern(pattern);
    const { term } = (await request.snapshot()).manifest;
    // The sweep would otherwise wait for this request.
    request.unpin();
    if (purge.length > 0) request.details.purge = purge;
    const { repository } = request;
    const job = { ...client, repository };
    const { updates, objects } = await this.jobs.collectAll(job, purge.map(encodeText), 'for garbage');
    await repository.queue.commit(await repository.snapshot(), (draft) => {
      if (draft.retired.length > 0) draft.retired = [];
    });
    const deleted = await this.jobs.sweep(job, { lfs: true });
    // Without a purge, a bucket's old versions are left to the operator, who may keep them as a backup.
    const warning = purge.length > 0 ? await this.sweeper.eraseDeleted(await repository.id()) : undefined;
    if (purge.length > 0) requireUnmoved((await repository.snapshot()).manifest, term);
    return { updates, objects, ...deleted, warning };
  }

  async scrub(request: RequestContext, client: JobControl): Promise<stored.Scrub> {
    await request.snapshot();
    return this.jobs.scrub({ ...client, repository: request.repository });
  }
}

/** A region that has become the home during a purge has not learnt which files to delete. */
function requireUnmoved({ name, term, movingTo }: Manifest, startTerm: number): void {
  if (term === startTerm && !movingTo) return;
  throw new DhtError('repository-changed', `a move of ${name} has interrupted the purge`, {
    advice: 'run the purge again, so that the new home deletes its files too',
  });
}
