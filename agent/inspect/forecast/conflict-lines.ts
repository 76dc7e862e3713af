// Finds the lines of each side that a merge has put between conflict markers.
import { diffArrays } from 'diff';
import { fromByteString, toByteString, type ByteString } from '../../../shared/bytes.ts';
import { MARKER_LENGTH } from '../../git/scratch.ts';

/** A comparison of two files takes at most this long. After that, all between their common ends counts as changed. */
const DIFF_TIMEOUT_MS = 100;
/** Where a renamed file meets another, a side may hold the longer markers of an earlier merge. Those are text here. */
const [OURS, THEIRS] = ['<', '>'].map((sign) => `${sign.repeat(MARKER_LENGTH)} `);
const SEPARATOR = '='.repeat(MARKER_LENGTH);

/** The lines from `start` up to but not including `end`, counted from 0. */
export interface LineRange {
  start: number;
  end: number;
}

interface Edit {
  before: LineRange;
  after: LineRange;
}

/** The merged file with each conflict resolved for one side, and the places of those conflicts. */
export interface Resolution {
  lines: ByteString[];
  conflicts: LineRange[];
}

/** The line ends are left out, since git gives a conflict's last line one even if the file has none. */
export function splitLines(data: Buffer): ByteString[] {
  const lines = toByteString(data).split(/\r?\n/);
  return lines.at(-1) === '' ? lines.slice(0, -1) : lines;
}

export function resolveBothWays(merged: Buffer): { ours: Resolution; theirs: Resolution } {
  const ours: Resolution = { lines: [], conflicts: [] };
  const theirs: Resolution = { lines: [], conflicts: [] };
  let sides = [ours, theirs];
  for (const line of splitLines(merged)) {
    if (line.startsWith(OURS)) {
      for (const { lines, conflicts } of sides) conflicts.push({ start: lines.length, end: lines.length });
      sides = [ours];
    } else if (sides.length === 1 && line === SEPARATOR) sides = [theirs];
    else if (sides.length === 1 && line.startsWith(THEIRS)) {
      sides = [ours, theirs];
      for (const { lines, conflicts } of sides) conflicts.at(-1)!.end = lines.length;
    } else for (const { lines } of sides) lines.push(line);
  }
  return { ours, theirs };
}

/** The merged file with our side of each conflict, and with its line ends. */
export function keepOurs(merged: Buffer): Buffer {
  const conflict = new RegExp(`^${OURS}.*\\r?\\n([^]*?)^${SEPARATOR}\\r?\\n[^]*?^${THEIRS}.*\\r?\\n`, 'gm');
  return fromByteString(toByteString(merged).replace(conflict, '$1'));
}

function editsBetween(before: ByteString[], after: ByteString[]): Edit[] {
  const shorter = Math.min(before.length, after.length);
  let [head, tail] = [0, 0];
  while (head < shorter && before[head] === after[head]) head++;
  while (head + tail < shorter && before.at(-1 - tail) === after.at(-1 - tail)) tail++;
  const [from, to] = [before, after].map((lines) => lines.slice(head, lines.length - tail));
  const whole = [
    { removed: true, added: false, count: from.length },
    { removed: false, added: true, count: to.length },
  ];
  const edits: Edit[] = [];
  let [oldLine, newLine] = [head, head];
  for (const { added, removed, count } of diffArrays(from, to, { timeout: DIFF_TIMEOUT_MS }) ?? whole) {
    const continues = edits.at(-1)?.before.end === oldLine && edits.at(-1)?.after.end === newLine;
    if ((added || removed) && !continues)
      edits.push({ before: { start: oldLine, end: oldLine }, after: { start: newLine, end: newLine } });
    if (!added) oldLine += count;
    if (!removed) newLine += count;
    if (added || removed) [edits.at(-1)!.before.end, edits.at(-1)!.after.end] = [oldLine, newLine];
  }
  return edits;
}

/** The places of the conflicts in a side's own file, which lacks the other side's changes that merged. */
export function conflictsIn(file: ByteString[], { lines, conflicts }: Resolution): LineRange[] {
  const edits = editsBetween(lines, file);
  const place = (line: number): number => {
    const edit = edits.findLast(({ before }) => before.start <= line);
    if (!edit) return line;
    const { before, after } = edit;
    return line < before.end
      ? Math.min(after.start + line - before.start, after.end)
      : after.end + line - before.end;
  };
  let searchFrom = 0;
  return conflicts.map(({ start, end }) => {
    // Where lines repeat, the comparison may align the files in another way than the merge has.
    const found = nearestOccurrence(file, lines.slice(start, end), place(start), searchFrom);
    const range =
      found === undefined
        ? { start: place(start), end: Math.min(file.length, place(end - 1) + 1) }
        : { start: found, end: found + end - start };
    searchFrom = range.end;
    return range;
  });
}

/** The place of `sought` in `file` that is closest to the line `near`, and not before the line `from`. */
function nearestOccurrence(
  file: ByteString[],
  sought: ByteString[],
  near: number,
  from: number,
): number | undefined {
  const isAt = (start: number): boolean =>
    start >= from && sought.every((line, at) => file[start + at] === line);
  for (let distance = 0; distance <= file.length; distance++) {
    if (isAt(near + distance)) return near + distance;
    if (isAt(near - distance)) return near - distance;
  }
  return undefined;
}

/** Returns a test of whether some lines of `file` differ from `base`, or lie next to a difference. */
export function changedSince(base: ByteString[], file: ByteString[]): (lines: LineRange) => boolean {
  const edits = editsBetween(base, file);
  return ({ start, end }) => edits.some(({ after }) => after.start <= end && start <= after.end);
}
