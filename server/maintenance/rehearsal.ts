// A large repack displaces the page cache's content, and the next shallow clone would read most of the index from the disk.
import { TimeSlice } from '../../shared/async/time-slice.ts';
import type { FetchProcessor, FetchRequest } from '../fetch/answer.ts';
import { deepen } from '../fetch/deepen.ts';
import type { Job } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { clonedTips, isLarge } from './cached-pack.ts';
import type { Policy } from './policy.ts';

/** If a large cached pack has been built since `before`, it answers a `--depth 1` clone that nobody has asked for. */
export async function rehearseShallowClone(
  { fetches, policy }: { fetches: FetchProcessor; policy: Policy },
  { repository, signal }: Job,
  before: Snapshot,
): Promise<void> {
  const snapshot = await repository.snapshot();
  const cached = snapshot.manifest.packs.slice(0, 1);
  if (!isLarge(cached, policy) || cached[0].index === before.manifest.packs.at(0)?.index) return;
  await repository.whilePinned(snapshot, async () => {
    const request: FetchRequest = {
      wants: (await clonedTips(snapshot)).slice(0, 1).map(({ id }) => id),
      haves: [],
      shallows: [],
      depth: 1,
      deepenRelative: false,
      deepenSince: 0,
      deepenNot: [],
      filter: '',
      thin: true,
      offsetDeltas: true,
      includeTags: true,
    };
    const deepening = await deepen(snapshot, request, new TimeSlice(signal));
    await fetches.answer({ snapshot, request, deepening, signal });
  });
}
