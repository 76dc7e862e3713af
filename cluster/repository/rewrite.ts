import type { Bitset } from '../../shared/bitset.ts';
import { DhtError } from '../../shared/errors.ts';
import { Pace } from '../../shared/pace.ts';
import { assemblePack } from '../fetch/assemble.ts';
import type { PackRef } from '../storage/stored-pack.ts';
import type { Repository } from './repository.ts';
import type { Snapshot } from './snapshot.ts';

const RETIRED_PACKS = 2;

export interface Rewrite {
  snapshot: Snapshot;
  /** What the new pack is to hold. */
  objects: Bitset;
  /** The packs that will precede it, and the positions in the snapshot of what they hold. */
  earlier: readonly PackRef[];
  inEarlier: Bitset;
  signal: AbortSignal;
}

/** Stores objects again as one pack. It passes all the checks of a push. */
export async function rewritePack({ services }: Repository, job: Rewrite): Promise<PackRef | undefined> {
  const { snapshot, signal } = job;
  const selection = { objects: job.objects, common: job.inEarlier, predecessors: new Map<number, number>() };
  const input = assemblePack(
    await snapshot.objects(),
    selection,
    { thin: true, offsetDeltas: true },
    new Pace(signal),
  );
  const task = { objectFormat: snapshot.manifest.objectFormat, packs: job.earlier };
  return services.workers.run('ingest', task, { blobs: snapshot.storage.blobs, input, signal });
}

/** Commits packs in place of the snapshot's from `start` on. Packs pushed since then stay after them. */
export async function replacePacks(
  repository: Repository,
  seen: Snapshot,
  start: number,
  replacements: (PackRef | undefined)[],
): Promise<Snapshot> {
  const old = seen.manifest.packs;
  const { version } = old[old.length - 1];
  const fresh = replacements.flatMap((pack) => (pack ? [{ ...pack, version }] : []));
  const { snapshot } = await repository.queue.commit(seen, (draft) => {
    if (old.some((pack, place) => draft.packs[place]?.index !== pack.index)) {
      throw new DhtError('CONFLICT', 'another node repacked the repository meanwhile; try again');
    }
    draft.packs = [...old.slice(0, start), ...fresh, ...draft.packs.slice(old.length)];
    if (start === 0) draft.retired = [old[0], ...draft.retired].slice(0, RETIRED_PACKS);
  });
  return snapshot;
}
