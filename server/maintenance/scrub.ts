import { basename } from 'node:path';
import type { Logger } from 'pino';
import { DhtError } from '../../shared/errors.ts';
import { count } from '../../shared/format.ts';
import type { DiskCache } from '../backend/disk-cache.ts';
import type { Stores } from '../backend/installation.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { getRecord, putRecord, stored, unixTime } from '../backend/records.ts';
import type { AnswerCache } from '../fetch/answer-cache.ts';
import { loadStack, type Storage } from '../odb/caches.ts';
import { checkLinks } from '../odb/link-check.ts';
import { isIntact } from '../odb/stored-files.ts';
import { fileNames, type FileRefs } from '../odb/stored-pack.ts';
import type { Problems } from '../repository/problems.ts';
import type { Job, Repository } from '../repository/repository.ts';
import { openObjects } from '../repository/snapshot.ts';
import { defineTask, type TaskContext } from '../worker/task.ts';
import type { Workers } from '../worker/workers.ts';
import { scrubLfsObjects } from './lfs.ts';
import { WALK_JOB_BYTES } from './policy.ts';
import { roots } from './retention.ts';

export const SCRUBS = 'scrubs/';
/** Every health report reads the record, so it is kept small. */
const MAX_PROBLEMS_RECORDED = 20;

/** Finds damage in a repository's stored files, and in this node's cached copies of them. */
export class Scrubber {
  private readonly scrubbing = new Map<Repository, Promise<void>>();

  constructor(
    private readonly stores: Pick<Stores, 'meta' | 'chunks'>,
    private readonly workers: Workers,
    private readonly caches: { answers: AnswerCache; disk: DiskCache | undefined },
    private readonly problems: Problems,
    private readonly log: Logger,
  ) {}

  /** Verifies all that the repository depends on, and records the result for health reports. */
  async scrub(job: Job): Promise<stored.Scrub> {
    const { repository, signal, progress } = job;
    const snapshot = await repository.snapshot();
    await progress?.('Reading every stored file and following every link\n');
    const { objectFormat, packs, retired, tables } = snapshot.manifest;
    await this.scrubCaches(repository);
    const files = { ...repository.storage.files, get: (name: string) => repository.originals.get(name) };
    const io = { files, signal, bytes: WALK_JOB_BYTES };
    const [git, lfs] = await repository.whilePinned(snapshot, async () => [
      await this.workers.run(verifyTask, { objectFormat, packs, retired, tables }, io),
      await scrubLfsObjects(this.stores, job),
    ]);
    const problems = [...git.problems, ...lfs.problems];
    for (const problem of problems)
      this.log.error({ repository: repository.name, problem }, 'scrub found damage');
    const record = new stored.Scrub({
      time: unixTime(),
      blobs: git.files + lfs.files,
      bytes: git.bytes + lfs.bytes,
      problemCount: problems.length,
      problems: problems.slice(0, MAX_PROBLEMS_RECORDED),
    });
    await putRecord(this.stores.meta, SCRUBS + (await repository.id()), stored.Scrub, record);
    const summary =
      problems.length > 0 ? `${count(problems.length, 'problem')}; the first: ${problems[0]}` : undefined;
    await this.problems.report(repository, 'scrub', summary);
    return record;
  }

  /** Drops the cached data that has changed in memory or on the disk, and all that may have been computed from it. */
  scrubCaches(repository: Repository): Promise<void> {
    // Many requests may meet the same damage.
    const running =
      this.scrubbing.get(repository) ??
      this.dropDamaged(repository).finally(() => this.scrubbing.delete(repository));
    this.scrubbing.set(repository, running);
    return running;
  }

  private async dropDamaged({ name, knownId, storage: { caches } }: Repository): Promise<void> {
    const { answers, disk } = this.caches;
    // The other files of the disk cache are verified whole at each read.
    for (const key of disk?.pageKeys(`${knownId}/`) ?? []) {
      const bytes = await disk!.get(key);
      if (!bytes || isIntact({ name: basename(key), bytes })) continue;
      this.log.error({ blobs: [key] }, "a file of the disk cache was damaged; check the machine's disk");
      await disk!.delete(key);
    }
    const [pages, blobs] = [await caches.pages.dropDamaged(), await caches.tables.dropDamaged(name)];
    if (pages + blobs.length === 0) return;
    this.log.error({ blobs, pages }, "cached files were damaged in memory; check the machine's RAM");
    caches.dropDerived();
    answers.clear();
  }
}

export async function lastScrub(meta: MetadataStore, id: string): Promise<stored.Scrub | undefined> {
  return getRecord(meta, SCRUBS + id, stored.Scrub);
}

/** Reads every stored file of a manifest, and then follows every link. The first step uses no cache. */
export const verifyTask = defineTask(
  'verify',
  async (manifest: FileRefs, { storage, slice }: TaskContext<Storage>) => {
    const findings = { files: 0, bytes: 0, problems: [] as string[] };
    const record = (error: unknown): undefined => {
      const { code, message } = DhtError.from(error);
      // An unreachable store does not mean that the data is damaged.
      if (code !== 'CORRUPT' && code !== 'MISSING_OBJECT') throw error;
      findings.problems.push(message);
    };
    const none = { ...manifest, tables: [], packs: [], retired: [] };
    const parts = [...manifest.packs, ...manifest.retired].map((pack) => ({ ...none, packs: [pack] }));
    for (const part of [{ ...none, tables: manifest.tables }, ...parts]) {
      const names = await fileNames(storage.files, part).catch(record);
      for (const name of names ?? []) {
        const bytes = await storage.files.get(name).catch(record);
        findings.files++;
        findings.bytes += bytes?.length ?? 0;
      }
    }
    if (findings.problems.length > 0) return findings;
    const objects = await openObjects(storage, manifest);
    const tips = roots(await loadStack(storage, manifest.tables));
    await checkLinks(objects, { firstPack: 0, tips }, slice).catch(record);
    return findings;
  },
);
