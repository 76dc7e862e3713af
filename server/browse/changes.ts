// Lists the files in which two trees differ, as `git diff-tree -r` does. To list one tree, compare it with none.
import { fromByteString, type ByteString } from '../../shared/bytes.ts';
import { fromHex } from '../../shared/git/object.ts';
import { diffTrees } from '../../shared/git/tree-diff.ts';
import { TreeCursor } from '../../shared/git/tree.ts';
import type { Read } from './read.ts';
import { entryAt, MODES, type TreeEntry } from './trees.ts';

const NO_TREE = Buffer.alloc(0);
/** A difference has an entry of each tree. That is kept as its cursor's `mode`, `nameStart` and `idStart`. */
const ENTRY_FIELDS = 3;
/** The mode of the side that has no such entry. */
const ABSENT = -1;

export interface Change {
  path: ByteString;
  before?: TreeEntry;
  after?: TreeEntry;
}

/** Where a walk goes on: for each level of folders, how many of its differences lie before that. */
export type Place = readonly number[];

interface Folder {
  /** With its slash, or nothing for the root. */
  path: ByteString;
  older: TreeCursor;
  newer: TreeCursor;
  /** The fields of all differences, in one array because a folder may have a million. */
  fields: number[];
  done: number;
  heldBytes: number;
}

/** Call `next` for each change. The walk holds memory until it has ended or `close` is called. */
export class ChangeWalk {
  private readonly folders: Folder[] = [];
  private hasStarted = false;
  /** The part of `from` that the walk has not entered yet. */
  private readonly resuming: number[];

  /** `top` is what the two sides have at a path. With `isFlat`, the walk lists its folders and does not enter them. */
  constructor(
    private readonly read: Read,
    private readonly top: Change,
    private readonly options: { from?: Place; isFlat?: boolean } = {},
  ) {
    this.resuming = [...(options.from ?? [])];
  }

  /** The place of the change that `next` gave last. */
  get place(): Place {
    return this.folders.map(({ done }) => done - 1);
  }

  async next(): Promise<Change | undefined> {
    const { read, folders, top } = this;
    if (!this.hasStarted) {
      this.hasStarted = true;
      // As entries of two made-up trees, a file and a folder of one name are ordered like any others.
      this.push('', treeOf(top.before), treeOf(top.after));
    }
    for (let folder = folders.at(-1); folder; folder = folders.at(-1)) {
      if (read.due) await read.pause();
      const at = 2 * ENTRY_FIELDS * folder.done++;
      if (at >= folder.fields.length) {
        read.release(folders.pop()!.heldBytes);
        this.resuming.length = 0;
        continue;
      }
      const before = this.moveTo(folder.older, folder.fields, at);
      const after = this.moveTo(folder.newer, folder.fields, at + ENTRY_FIELDS);
      const isTop = folders.length === 1;
      const path = isTop ? top.path : folder.path + (after ? folder.newer : folder.older).name;
      read.visit(path);
      if (isSame(before, after)) continue;
      if ((before ?? after)!.mode !== MODES.tree || (this.options.isFlat && !isTop))
        return { path, before, after };
      this.push(path && `${path}/`, await this.readTree(before), await this.readTree(after));
    }
    return undefined;
  }

  close(): void {
    for (const { heldBytes } of this.folders.splice(0)) this.read.release(heldBytes);
  }

  private moveTo(cursor: TreeCursor, fields: number[], at: number): TreeEntry | undefined {
    if (fields[at] === ABSENT) return undefined;
    [cursor.mode, cursor.nameStart, cursor.idStart] = fields.slice(at, at + ENTRY_FIELDS);
    cursor.end = cursor.idStart + this.read.objects.hash.length;
    return entryAt(cursor);
  }

  private async readTree(entry: TreeEntry | undefined): Promise<Buffer> {
    const { objects } = this.read;
    return entry ? objects.readTree(objects.require(entry.id)) : NO_TREE;
  }

  private push(path: ByteString, olderTree: Buffer, newerTree: Buffer): void {
    const idLength = this.read.objects.hash.length;
    const fields = differences(olderTree, newerTree, idLength);
    const heldBytes = olderTree.length + newerTree.length + 8 * fields.length + path.length;
    this.read.hold(heldBytes);
    const [older, newer] = [olderTree, newerTree].map((tree) => new TreeCursor(tree, idLength));
    this.folders.push({ path, older, newer, fields, done: this.resuming.shift() ?? 0, heldBytes });
  }
}

/** Two trees with other ids can have the same files, if one has an empty folder or an unusual mode. */
export async function differ(
  read: Read,
  before: TreeEntry | undefined,
  after: TreeEntry | undefined,
): Promise<boolean> {
  if (isSame(before, after)) return false;
  if ([before, after].some((entry) => entry && entry.mode !== MODES.tree)) return true;
  const walk = new ChangeWalk(read, { path: '', before, after });
  const first = await walk.next();
  walk.close();
  return first !== undefined;
}

function isSame(one: TreeEntry | undefined, other: TreeEntry | undefined): boolean {
  return one?.id === other?.id && one?.mode === other?.mode;
}

function treeOf(entry: TreeEntry | undefined): Buffer {
  return entry
    ? Buffer.concat([fromByteString(`${entry.mode.toString(8)} x\0`), fromHex(entry.id)])
    : NO_TREE;
}

function differences(older: Buffer, newer: Buffer, idLength: number): number[] {
  const fields: number[] = [];
  let removed: { name: ByteString; isTree: boolean } | undefined;
  diffTrees(older, newer, idLength, {
    removed({ mode, nameStart, idStart, name, isTree }) {
      fields.push(mode, nameStart, idStart, ABSENT, 0, 0);
      removed = { name, isTree };
    },
    added(entry) {
      if (removed?.isTree === entry.isTree && removed.name === entry.name) fields.length -= ENTRY_FIELDS;
      else fields.push(ABSENT, 0, 0);
      fields.push(entry.mode, entry.nameStart, entry.idStart);
      removed = undefined;
    },
  });
  return fields;
}
