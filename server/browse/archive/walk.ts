// Lists what goes into an archive, in git's order.
import { fromByteString, shown, type ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { TreeCursor } from '../../../shared/git/tree.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import type { Read } from '../read.ts';
import { entryAt, findName, MODES, type TreeEntry } from '../trees.ts';
import { attributesOf, readAttributeFile, type AttributeFile, type Attributes } from './attributes.ts';
import { selects, type Pathspec } from './pathspec.ts';

const ATTRIBUTES_NAME = fromByteString('.gitattributes');
/** This is four times what Linux can open. It bounds the time that one pattern takes to match. */
const MAX_PATH_BYTES = 16 * 1024;

export interface ListedEntry extends TreeEntry {
  /** It has no slash at its end. */
  path: ByteString;
  attributes: Attributes;
}

interface Folder {
  cursor: TreeCursor;
  /** With its slash, or nothing for the root. */
  path: ByteString;
  attributeFile: AttributeFile | undefined;
  heldBytes: number;
}

/**
 * Yields the selected entries that have no `export-ignore`. Like git, it yields a folder only once it has met a
 * selected file inside, even an ignored one. With `everything`, it reads no attributes and yields each folder at once.
 */
export async function* listEntries(
  read: Read,
  root: Position,
  pathspecs: readonly Pathspec[],
  { everything = false } = {},
): AsyncGenerator<ListedEntry> {
  const { objects } = read;
  const folders: Folder[] = [];
  const unlisted: ListedEntry[] = [];

  async function enter(tree: Position, path: ByteString): Promise<void> {
    const data = await objects.readTree(tree);
    const outer = folders.at(-1)?.attributeFile;
    const found = everything ? undefined : findName(data, objects.hash.length, ATTRIBUTES_NAME);
    const own = found?.isBlob
      ? await readAttributeFile(read, objects.locate(data, found.idStart), path, outer)
      : undefined;
    read.hold(data.length);
    const cursor = new TreeCursor(data, objects.hash.length);
    folders.push({
      cursor,
      path,
      attributeFile: own ?? outer,
      heldBytes: data.length + (own?.heldBytes ?? 0),
    });
  }

  try {
    await enter(root, '');
    for (let folder = folders.at(-1); folder; folder = folders.at(-1)) {
      if (read.due) await read.pause();
      const { cursor } = folder;
      if (!cursor.next()) {
        read.release(folders.pop()!.heldBytes);
        unlisted.pop();
        continue;
      }
      const path = folder.path + cursor.name;
      read.visit(path);
      if (path.length > MAX_PATH_BYTES) throw pathTooLong(path);
      if (!selects(pathspecs, path, cursor.isTree ? 'tree' : cursor.isBlob ? 'blob' : 'submodule')) continue;
      const attributes = await attributesOf(read, folder.attributeFile, path, !cursor.isBlob);
      const { mode, id } = entryAt(cursor);
      const entry = { mode, id, path, attributes };
      const isIgnored = attributes.get('export-ignore') === true;
      if (mode !== MODES.tree) {
        if (unlisted.length > 0) yield* unlisted.splice(0);
        if (!isIgnored) yield entry;
      } else if (!isIgnored) {
        if (everything) yield entry;
        else unlisted.push(entry);
        await enter(objects.locate(cursor.data, cursor.idStart), `${path}/`);
      }
    }
  } finally {
    for (const { heldBytes } of folders) read.release(heldBytes);
  }
}

function pathTooLong(path: ByteString): DhtError {
  const problem = `a path that starts with "${shown(path.slice(0, 100))}" has more than ${MAX_PATH_BYTES} bytes`;
  return new DhtError('too-large', problem, { limit: MAX_PATH_BYTES, advice: 'ask for other paths' });
}
