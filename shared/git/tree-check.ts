import { decodeText, shown, type ByteString } from '../bytes.ts';
import { DhtError } from '../errors.ts';
import { TreeCursor } from './tree.ts';

const SLASH = 0x2f;
const BACKSLASH = 0x5c;
const TILDE = 0x7e;
const DOT = 0x2e;

/** HFS+ ignores these code points in names. */
const IGNORED_BY_HFS = /[\u200c-\u200f\u202a-\u202e\u206a-\u206f\ufeff]/g;
/** NTFS drops trailing dots and spaces, and has short names, streams after ":" and "\" as a separator. */
const DOT_GIT = /(^|\\)(\.git|git~1)[. ]*($|[:\\])/i;

/**
 * Refuses a tree that would be unsafe or ambiguous to check out, and calls `visit` on each entry.
 * `suspect` is true for every entry that some file system might open under a name that starts with a dot.
 * Odd modes and a wrong order occur in old histories and harm nobody, so they pass.
 */
export function checkTree(
  data: Buffer,
  idLength: number,
  visit: (entry: TreeCursor, suspect: boolean) => void,
): void {
  const entry = new TreeCursor(data, idLength);
  const starts: number[] = [];
  let previousEnd = 0;
  let previousIsTree = false;
  let ordered = true;
  while (entry.next()) {
    const { nameStart: start, isTree } = entry;
    const end = entry.idStart - 1;
    const suspect = isSuspect(data, start, end);
    if (suspect) checkName(entry.name);
    if (ordered && starts.length > 0) {
      let a = starts[starts.length - 1];
      let b = start;
      while (b < end && data[a] === data[b]) {
        a++;
        b++;
      }
      const before = a < previousEnd ? data[a] : previousIsTree ? SLASH : 0;
      const after = b < end ? data[b] : isTree ? SLASH : 0;
      ordered = before < after && !(isTree && b === end && hasEarlierEntryNamed(data, starts, start, end));
    }
    starts.push(start);
    previousEnd = end;
    previousIsTree = isTree;
    visit(entry, suspect);
  }
  if (!ordered) checkDistinct(data, idLength);
}

/** Rules out nearly every name without making a string of it. */
function isSuspect(data: Buffer, start: number, end: number): boolean {
  const first = data[start];
  if (first === 0 || first === DOT || first >= 0x80) return true;
  for (let at = start; at < end; at++) {
    const byte = data[at];
    if (byte === SLASH || byte === BACKSLASH || byte === TILDE) return true;
  }
  return false;
}

export function asOnHfs(name: ByteString): string {
  return /[\x80-\xff]/.test(name) ? decodeText(name).replace(IGNORED_BY_HFS, '') : name;
}

function checkName(name: ByteString): void {
  if (name === '' || name === '.' || name === '..' || name.includes('/') || DOT_GIT.test(asOnHfs(name))) {
    throw new DhtError(
      'unsafe-object',
      `it has an entry named "${shown(name)}", which is unsafe to check out`,
    );
  }
}

/** A directory sorts as `name/`, so a file of the same name is not always its neighbour. */
function hasEarlierEntryNamed(data: Buffer, starts: number[], start: number, end: number): boolean {
  for (let i = starts.length - 1; i >= 0; i--) {
    let at = starts[i];
    for (let own = start; own < end; own++) if (data[at++] !== data[own]) return false;
    if (data[at] === 0) return true;
  }
  return false;
}

function checkDistinct(data: Buffer, idLength: number): void {
  const names = new Set<ByteString>();
  for (const entry = new TreeCursor(data, idLength); entry.next(); names.add(entry.name)) {
    if (names.has(entry.name))
      throw new DhtError('unsafe-object', `it has two entries named "${shown(entry.name)}"`);
  }
}
