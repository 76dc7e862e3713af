// Finding a path in a tree.
import { fromByteString, shown, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { TreeCursor } from '../../shared/git/tree.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import type { Read } from './read.ts';

export const MODES = {
  tree: 0o040000,
  file: 0o100644,
  executable: 0o100755,
  symlink: 0o120000,
  submodule: 0o160000,
};

export interface TreeEntry {
  /** One of `MODES`. */
  mode: number;
  id: ObjectId;
}

/** Old histories have modes such as 100664, which git reads as the nearest usual one. */
export function canonicalMode({ mode, isTree, isBlob }: TreeCursor): number {
  if (!isBlob) return isTree ? MODES.tree : MODES.submodule;
  if ((mode & 0o170000) === MODES.symlink) return MODES.symlink;
  return mode & 0o100 ? MODES.executable : MODES.file;
}

export function entryAt(cursor: TreeCursor): TreeEntry {
  return { mode: canonicalMode(cursor), id: cursor.data.toString('hex', cursor.idStart, cursor.end) };
}

/** The type of the object that an entry names. */
export function typeOf({ mode }: TreeEntry): 'tree' | 'commit' | 'blob' {
  return mode === MODES.tree ? 'tree' : mode === MODES.submodule ? 'commit' : 'blob';
}

/** Returns a cursor that stands at the entry with this name. */
export function findName(tree: Buffer, idLength: number, name: Buffer): TreeCursor | undefined {
  const cursor = new TreeCursor(tree, idLength);
  while (cursor.next()) {
    const { nameStart, idStart } = cursor;
    if (idStart - 1 - nameStart !== name.length) continue;
    let at = 0;
    while (at < name.length && tree[nameStart + at] === name[at]) at++;
    if (at === name.length) return cursor;
  }
  return undefined;
}

/** The names that make up a path. Slashes at its ends, doubled slashes and `.` mean nothing. */
export function splitPath(path: ByteString): ByteString[] {
  return path.split('/').filter((name) => name !== '' && name !== '.');
}

export function normalPath(path: ByteString): ByteString {
  return splitPath(path).join('/');
}

/** The empty path names `root` itself. */
export async function findPath(read: Read, root: Position, path: ByteString): Promise<TreeEntry | undefined> {
  const { objects } = read;
  let entry: TreeEntry = { mode: MODES.tree, id: objects.id(root) };
  for (const name of splitPath(path)) {
    if (entry.mode !== MODES.tree) return undefined;
    const tree = await objects.readTree(objects.require(entry.id));
    const found = findName(tree, objects.hash.length, fromByteString(name));
    if (!found) return undefined;
    entry = entryAt(found);
    if (read.due) await read.pause();
  }
  return entry;
}

export async function requirePath(read: Read, root: Position, path: ByteString): Promise<TreeEntry> {
  const entry = await findPath(read, root, path);
  if (entry) return entry;
  throw noSuchPath(path);
}

export function noSuchPath(given: ByteString): DhtError {
  const path = shown(given.slice(0, 300));
  return new DhtError('path-not-found', `this revision has no path "${path}"`, {
    path,
    advice: 'give a path from the top of the repository, in the right case',
  });
}
