import type { Logger } from 'pino';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { decodeRecord, FORMAT, stored } from '../backend/records.ts';
import type { AnswerCache } from '../fetch/answer-cache.ts';
import type { Job, Repository } from '../repository/repository.ts';
import type { Workers } from '../worker/workers.ts';
import { verifyTask } from './verify.ts';

export const SCRUBS = 'scrubs/';
/** Every health report reads the record, so it is kept small. */
const MAX_PROBLEMS_RECORDED = 20;

/** Finds damage in a repository's stored files, and in this node's cached copies of them. */
export class Scrubber {
  constructor(
    private readonly meta: MetadataStore,
    private readonly workers: Workers,
    private readonly answers: AnswerCache,
    private readonly log: Logger,
  ) {}

  /** Verifies all that the repository depends on, and records the result for health reports. */
  async scrub({ repository, signal, progress }: Job): Promise<stored.Scrub> {
    const snapshot = await repository.snapshot();
    await progress?.('Reading every stored file and following every link\n');
    const { objectFormat, packs, retired, tables } = snapshot.manifest;
    const io = { files: repository.storage.blobs, signal };
    const { problems, files, bytes } = await repository.whilePinned(snapshot, () =>
      this.workers.run(verifyTask, { objectFormat, packs, retired, tables }, io),
    );
    for (const problem of problems)
      this.log.error({ repository: repository.name, problem }, 'scrub found damage');
    await this.scrubCaches(repository);
    const record = new stored.Scrub({
      format: FORMAT,
      time: Math.floor(Date.now() / 1000),
      blobs: files,
      bytes,
      problemCount: problems.length,
      problems: problems.slice(0, MAX_PROBLEMS_RECORDED),
    });
    const value = stored.Scrub.encode(record).finish();
    await this.meta.transact({ expect: [], put: [{ key: SCRUBS + (await repository.id()), value }] });
    return record;
  }

  /** Drops the cached files that have changed in memory, and all that may have been computed from them. */
  async scrubCaches({ name, storage: { caches } }: Repository): Promise<void> {
    const damaged = [...(await caches.chunks.dropDamaged(name)), ...(await caches.tables.dropDamaged(name))];
    if (damaged.length === 0) return;
    this.log.error({ blobs: damaged }, "cached files were damaged in memory; check the machine's RAM");
    caches.dropDerived();
    this.answers.clear();
  }
}

export async function lastScrub(
  meta: MetadataStore,
  { knownId }: Repository,
): Promise<stored.Scrub | undefined> {
  const entry = knownId === undefined ? undefined : await meta.get(SCRUBS + knownId);
  return entry && decodeRecord(stored.Scrub, entry.value, 'the record of the last scrub');
}
