// Finds the wants that a copy lacks, and makes the refs that keep those which are no branch or tag.
import type { ObjectId } from '../../shared/git/object.ts';
import type { AnnotatedTag } from '../fetch/answer.ts';
import { DAY_MS } from '../maintenance/policy.ts';
import { tipsOf } from '../mirror/sync.ts';
import type { RefUpdate } from '../repository/ref-transaction.ts';
import { WANTED, type Snapshot } from '../repository/snapshot.ts';

/** The ref `refs/wanted/DAY/ID` is deleted by the first download after this many days. */
const WANTED_DAYS = 7;

export async function missingFrom(snapshot: Snapshot, ids: ObjectId[]): Promise<ObjectId[]> {
  const objects = await snapshot.objects();
  return [...new Set(ids)].filter(
    (id) => id.length !== snapshot.hash.zero.length || objects.find(id) === undefined,
  );
}

const today = (): number => Math.floor(Date.now() / DAY_MS);

export function wantedRef({ hash }: Snapshot): (id: ObjectId) => RefUpdate {
  return (id) => ({ name: `${WANTED}${today()}/${id}`, oldId: hash.zero, newId: id });
}

export async function expiredWantedRefs(snapshot: Snapshot): Promise<RefUpdate[]> {
  return [...(await tipsOf(snapshot, [WANTED]))]
    .filter(([name]) => Number.parseInt(name.slice(WANTED.length)) < today() - WANTED_DAYS)
    .map(([name, oldId]) => ({ name, oldId, newId: snapshot.hash.zero }));
}

export async function hasAll(snapshot: Snapshot | undefined, ids: ObjectId[]): Promise<boolean> {
  return snapshot !== undefined && (await missingFrom(snapshot, ids)).length === 0;
}

/** The tags that a pack from the snapshot may have to include, because it has their targets. */
export async function tagsOn(snapshot: Snapshot, tags: AnnotatedTag[]): Promise<AnnotatedTag[]> {
  const absent = new Set(
    await missingFrom(
      snapshot,
      tags.map(({ peeled }) => peeled),
    ),
  );
  return tags.filter(({ peeled }) => !absent.has(peeled));
}
