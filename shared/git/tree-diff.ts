import { commonLength, viewOf } from '../bytes.ts';
import { TreeCursor } from './tree.ts';

/** Is called with a cursor that stands at an entry, and must not move it. */
type EntryVisitor = (entry: TreeCursor) => void;

/**
 * Reports the entries that only the older tree has, and those that only the newer has. A changed entry is reported as
 * removed and then as added. If a tree is not sorted, an unchanged entry may be reported in that way too.
 */
export function diffTrees(
  older: Buffer,
  newer: Buffer,
  idLength: number,
  on: Record<'removed' | 'added', EntryVisitor>,
): void {
  const [before, after] = [new TreeCursor(older, idLength), new TreeCursor(newer, idLength)];
  const [olderView, newerView] = [viewOf(older), viewOf(newer)];
  for (let olderAt = 0, newerAt = 0; ;) {
    // The entries of an equal run are parsed in one tree only.
    const equalUntil = olderAt + commonLength(olderView, olderAt, newerView, newerAt);
    const shift = newerAt - olderAt;
    let hasBefore;
    for (before.end = olderAt; (hasBefore = before.next()) && before.end <= equalUntil;) olderAt = before.end;
    after.end = newerAt = olderAt + shift;
    const hasAfter = after.next();
    if (!hasBefore && !hasAfter) return;
    const order = hasBefore && hasAfter ? compareNames(before, after) : hasBefore ? -1 : 1;
    if (order <= 0) {
      on.removed(before);
      olderAt = before.end;
    }
    if (order >= 0) {
      on.added(after);
      newerAt = after.end;
    }
  }
}

/** Git sorts a directory as if its name ended in a slash. */
function compareNames(one: TreeCursor, other: TreeCursor): number {
  const byteOf = ({ data, nameStart, isTree }: TreeCursor, at: number): number =>
    data[nameStart + at] || (isTree ? 0x2f : 0);
  const length = Math.min(one.idStart - one.nameStart, other.idStart - other.nameStart);
  let at = 0;
  while (at < length - 1 && one.data[one.nameStart + at] === other.data[other.nameStart + at]) at++;
  return byteOf(one, at) - byteOf(other, at);
}
