// The objects that an admin has exempted from the checks for unsafe objects, as Git's fsck.skipList does.
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { isObjectId, type ObjectId } from '../../shared/git/object.ts';
import type { Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';

/** The ids are in the manifest, which every request reads. */
const MAX_ACCEPTED = 256;

/** Adds and removes accepted objects, and returns the new list. */
export async function changeAcceptedObjects(
  repository: Repository,
  seen: Snapshot,
  changes: { add: string[]; remove: string[] },
): Promise<readonly ObjectId[]> {
  const [add, remove] = [changes.add, changes.remove].map((ids) => ids.map((id) => id.toLowerCase()));
  const invalid = [...add, ...remove].find((id) => !isObjectId(id, seen.hash));
  if (invalid !== undefined) {
    const message = `"${printable(invalid.slice(0, 80))}" is not a full object id; copy it from the refusal`;
    throw new DhtError('invalid-argument', message);
  }
  if (add.length + remove.length === 0) return seen.manifest.acceptedObjects;
  const { result } = await repository.queue.commit(seen, (draft) => {
    const ids = [...new Set([...draft.acceptedObjects, ...add])].filter((id) => !remove.includes(id));
    const problem = `a repository may have at most ${MAX_ACCEPTED} accepted objects`;
    const advice = 'remove those that are stored by now, which stay';
    if (ids.length > MAX_ACCEPTED) throw new DhtError('too-large', problem, { limit: MAX_ACCEPTED, advice });
    return (draft.acceptedObjects = ids.sort());
  });
  return result;
}
