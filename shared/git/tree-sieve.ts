import { LRUCache } from 'lru-cache';
import { TreeCursor } from './tree.ts';

/** A smaller tree is quicker to read than to compare. */
const MIN_TREE_BYTES = 256;
const REMEMBERED_BYTES = 16 * 1024 * 1024;

/** Is given where a tree's or blob's id starts in the tree, and whether the scan flagged its entry. */
export type LinkVisitor = (idStart: number, isTree: boolean, flagged: boolean) => void;

export type Scan = (
  data: Buffer,
  idLength: number,
  visit: (entry: TreeCursor, flagged?: boolean) => void,
) => void;

interface Layout {
  view: DataView;
  idStarts: number[];
  areTrees: boolean[];
  flagged: boolean[];
}

/**
 * Visits the links of many trees, and skips most that it has visited before. Versions of a directory
 * usually differ only in a few ids, so a tree is compared with the last one of its length, and is parsed
 * only if a name or mode differs too.
 */
export class TreeSieve {
  private readonly layouts = new LRUCache<number, Layout>({
    maxSize: REMEMBERED_BYTES,
    sizeCalculation: ({ view }) => view.byteLength,
  });

  /** `scan` may check names and modes, since it sees every arrangement of them. */
  constructor(
    private readonly idLength: number,
    private readonly scan: Scan = scanTree,
  ) {}

  /** `data` must not change afterwards. */
  visitNew(data: Buffer, visit: LinkVisitor): void {
    const view = new DataView(data.buffer, data.byteOffset, data.length);
    const known = this.layouts.get(data.length);
    const changed = known && this.changedIds(view, known);
    if (changed) {
      for (const entry of changed) visit(known.idStarts[entry], known.areTrees[entry], known.flagged[entry]);
      known.view = view;
      return;
    }
    const layout: Layout = { view, idStarts: [], areTrees: [], flagged: [] };
    this.scan(data, this.idLength, ({ idStart, isTree, isBlob }, flagged = false) => {
      if (!isTree && !isBlob) return;
      visit(idStart, isTree, flagged);
      layout.flagged.push(flagged);
      layout.idStarts.push(idStart);
      layout.areTrees.push(isTree);
    });
    if (data.length >= MIN_TREE_BYTES) this.layouts.set(data.length, layout);
  }

  /** The entries whose ids differ, or undefined if anything else does. */
  private changedIds(view: DataView, { view: old, idStarts }: Layout): number[] | undefined {
    const length = view.byteLength;
    const changed: number[] = [];
    for (let at = 0, entry = 0; ; at = idStarts[entry] + this.idLength) {
      while (at + 4 <= length && view.getInt32(at, true) === old.getInt32(at, true)) at += 4;
      while (at < length && view.getUint8(at) === old.getUint8(at)) at++;
      if (at === length) return changed;
      while (entry < idStarts.length && idStarts[entry] + this.idLength <= at) entry++;
      if (entry === idStarts.length || at < idStarts[entry]) return undefined;
      changed.push(entry);
    }
  }
}

function scanTree(data: Buffer, idLength: number, visit: (entry: TreeCursor) => void): void {
  for (const entry = new TreeCursor(data, idLength); entry.next();) visit(entry);
}
