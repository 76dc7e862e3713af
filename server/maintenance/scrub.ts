import type { Repository } from '../repository/repository.ts';
import { dropDamagedEntries } from '../services.ts';
import { decodeRecord, FORMAT, stored } from '../backend/records.ts';
import type { Job } from './job.ts';

export const SCRUBS = 'scrubs/';
/** The record is read for each health report. */
const PROBLEMS_KEPT = 20;

/** Verifies all that the repository depends on, and records the result for health reports. */
export async function scrub({ repository, signal, progress }: Job): Promise<stored.Scrub> {
  const { services, storage } = repository;
  const snapshot = await repository.snapshot();
  await progress?.('Reading every blob and following every link\n');
  const { objectFormat, packs, retired, tables } = snapshot.manifest;
  const { problems, ...counts } = await services.pins.during(repository, snapshot, () =>
    services.workers.run(
      'verify',
      { objectFormat, packs, retired, tables },
      { blobs: storage.blobs, signal },
    ),
  );
  for (const problem of problems)
    services.log.error({ repository: repository.name, problem }, 'scrub found damage');
  await dropDamagedEntries(services, repository.name);
  const record = new stored.Scrub({
    ...{ format: FORMAT, time: Math.floor(Date.now() / 1000), ...counts },
    problemCount: problems.length,
    problems: problems.slice(0, PROBLEMS_KEPT),
  });
  const value = stored.Scrub.encode(record).finish();
  await services.meta.transact({ expect: [], put: [{ key: SCRUBS + (await repository.id()), value }] });
  return record;
}

export async function lastScrub({ services, knownId }: Repository): Promise<stored.Scrub | undefined> {
  const entry = knownId === undefined ? undefined : await services.meta.get(SCRUBS + knownId);
  return entry && decodeRecord(stored.Scrub, entry.value, 'the record of the last scrub');
}
