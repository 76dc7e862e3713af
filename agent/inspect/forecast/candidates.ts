// Decides which branches have to be merged with the user's work, and on what the result of each merge depends.
import { LRUCache } from 'lru-cache';
import type { ByteString } from '../../../shared/bytes.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import { resolveNames } from '../../git/objects.ts';
import type { ScratchRepository } from '../../git/scratch.ts';
import type { ChangeSet, FileChange } from '../team/change-set.ts';
import type { Sides } from './attribution.ts';

const isEdit = (change?: FileChange): boolean => Boolean(change?.oldId && change.newId);

/**
 * The user's changed files on which a merge depends. With none, it cannot conflict. Once a file was added, deleted or
 * renamed where the sides meet, git may pair it with any other, so the merge depends on all.
 */
export function relevantFiles({ ours, theirs }: Sides, hasMovedFiles: boolean): ByteString[] {
  const all = [...ours.files.keys()];
  const shared = all.filter((path) => theirs.affects(path));
  const meetsRemovedFolder =
    ours.removedFolders.size > 0 &&
    [...theirs.files.keys()].some((path) => ours.affects(path) && !ours.files.has(path));
  const areEdits = shared.every((path) => isEdit(ours.files.get(path)) && isEdit(theirs.files.get(path)));
  return hasMovedFiles || meetsRemovedFolder || !areEdits ? all : shared;
}

/**
 * Finds the branches that change a file which the start of the user's work lacks. The default branch may have renamed
 * it between the two starts, so that the user changes the same file under another name.
 */
export class MovedFiles {
  private readonly results = new LRUCache<string, boolean>({ maxSize: 10_000, sizeCalculation: () => 1 });

  async find(
    all: Sides[],
    workBase: ObjectId,
    scratch: ScratchRepository,
    signal: AbortSignal,
  ): Promise<Set<Sides>> {
    const key = ({ branch: { commits } }: Sides): string =>
      `${workBase} ${commits.tip} ${commits.bases.join()}`;
    const indirect = all.filter(({ isDirect }) => !isDirect);
    const unknown = indirect.filter((sides) => !this.results.has(key(sides)));
    const paths = [...new Set(unknown.flatMap(({ theirs }) => olderFiles(theirs)))].filter(
      (path) => !/[\r\n]/.test(path),
    );
    const nameOf = (path: ByteString): ByteString => `${workBase}:${path}`;
    const present = await resolveNames(scratch, paths.map(nameOf), { signal });
    for (const sides of unknown)
      this.results.set(
        key(sides),
        olderFiles(sides.theirs).some((path) => !present.has(nameOf(path))),
      );
    return new Set(indirect.filter((sides) => this.results.get(key(sides))));
  }
}

function olderFiles({ files }: ChangeSet): ByteString[] {
  return [...files].flatMap(([path, { oldId }]) => (oldId ? path : []));
}
