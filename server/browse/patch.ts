// The changed lines of one file.
import { structuredPatch, type StructuredPatch } from 'diff';
import { fromByteString, toByteString, type ByteString } from '../../shared/bytes.ts';
import { MIB } from '../limits.ts';
import type { Change } from './changes.ts';
import { isBinary } from './content.ts';
import type { Read } from './read.ts';
import { MODES, type TreeEntry } from './trees.ts';

const MAX_FILE_BYTES = MIB;
/** The time for a patch grows with the square of the lines that it adds and removes. */
const MAX_CHANGED_LINES = 5000;
/** Roughly what the diff takes in memory, for each byte of the two files. */
const MEMORY_PER_BYTE = 8;

/** `hunks` is a unified diff without the lines that name the file. */
export type Patch = { additions: number; deletions: number; hunks: ByteString } | 'binary' | 'too-large';

export async function patchOf(read: Read, { before, after }: Change): Promise<Patch> {
  if (before?.id === after?.id) return { additions: 0, deletions: 0, hunks: '' };
  const [older, newer] = [await textOf(read, before), await textOf(read, after)];
  if (!older || !newer) return 'too-large';
  if (isBinary(older) || isBinary(newer)) return 'binary';
  const heldBytes = MEMORY_PER_BYTE * (older.length + newer.length);
  read.hold(heldBytes);
  if (read.due) await read.pause();
  const maxEditLength = older.length > 0 && newer.length > 0 ? MAX_CHANGED_LINES : Infinity;
  // With a callback, the library lets other work run between its steps.
  const patch = await new Promise<StructuredPatch | undefined>((callback) =>
    structuredPatch('', '', toByteString(older), toByteString(newer), '', '', {
      context: 3,
      maxEditLength,
      callback,
    }),
  );
  read.release(heldBytes);
  if (!patch) return 'too-large';
  const lines = patch.hunks.flatMap(({ oldStart, oldLines, newStart, newLines, lines }) => [
    `@@ -${lineRange(oldStart, oldLines)} +${lineRange(newStart, newLines)} @@`,
    ...lines,
  ]);
  const count = (sign: string): number => lines.filter((line) => line.startsWith(sign)).length;
  return { additions: count('+'), deletions: count('-'), hunks: lines.map((line) => `${line}\n`).join('') };
}

/** Returns nothing for a file that is too large. */
async function textOf({ objects }: Read, entry: TreeEntry | undefined): Promise<Buffer | undefined> {
  if (!entry) return Buffer.alloc(0);
  if (entry.mode === MODES.submodule) return fromByteString(`Subproject commit ${entry.id}\n`);
  const blob = objects.require(entry.id);
  return (await objects.reader.size(blob)) > MAX_FILE_BYTES
    ? undefined
    : (await objects.reader.read(blob)).data;
}

/** An empty range is named by the line before it. */
function lineRange(start: number, length: number): string {
  return length === 1 ? String(start) : `${length === 0 ? start - 1 : start},${length}`;
}
