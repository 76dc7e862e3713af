import { LRUCache } from 'lru-cache';
import { commonLength, viewOf } from '../bytes.ts';
import { TreeCursor } from './tree.ts';

/** A smaller tree is quicker to read than to compare. */
const MIN_TREE_BYTES = 256;
const REMEMBERED_BYTES = 8 * 1024 * 1024;
/** The memory that a layout takes for each entry, beyond the tree's bytes. */
const LAYOUT_BYTES = 16;
/** After this many entries in a row that another tree lacks, the two are taken to be unrelated. */
const MAX_MISSES = 32;
const IS_TREE = 1;
const FLAGGED = 2;

/** A visitor is called with the offsets of an entry's id and name in its tree, and whether the scan flagged it. */
export type LinkVisitor = (idStart: number, isTree: boolean, nameStart: number, flagged: boolean) => void;

export type Scan = (
  data: Buffer,
  idLength: number,
  visit: (entry: TreeCursor, flagged?: boolean) => void,
) => void;

/** A tree whose links have all been visited. */
interface Layout {
  /** The caller's number for the tree. */
  tree: number | undefined;
  view: DataView;
  idStarts: number[];
  /** Where the name starts, times four, plus FLAGGED and IS_TREE. */
  details: number[];
  subtrees: number;
}

/**
 * Visits the links of many trees, and skips most that it has visited before. Versions of a directory
 * usually differ only in a few ids, so a tree is compared with the last one of its length. Only if a name or
 * mode differs too is it parsed, beside the last one that starts and ends like it.
 */
export class LinkScanner {
  /** By length, and by `similarityKey`. */
  private readonly layouts: LRUCache<number, Layout>;

  /** `scan` may check names and modes, since it sees every arrangement of them. */
  constructor(
    private readonly idLength: number,
    private readonly scan: Scan = scanTree,
    rememberedBytes = REMEMBERED_BYTES,
  ) {
    const sizeCalculation = ({ view, idStarts }: Layout): number =>
      view.byteLength + idStarts.length * LAYOUT_BYTES;
    this.layouts = new LRUCache({ maxSize: Math.ceil(rememberedBytes), sizeCalculation });
  }

  /** If the caller numbers its trees and a subtree was skipped, this returns an earlier tree that has all skipped ones. */
  visitNew(data: Buffer, visit: LinkVisitor, tree?: number): number | undefined {
    const view = viewOf(data);
    const known = this.layouts.get(data.length);
    const changed = known && this.changedIds(view, known);
    if (!changed) return this.parse(data, visit, tree);
    let skippedSubtrees = known.subtrees;
    for (const entry of changed) {
      const idStart = known.idStarts[entry];
      const detail = known.details[entry];
      skippedSubtrees -= detail & IS_TREE;
      for (let at = idStart; at < idStart + this.idLength; at += 4)
        known.view.setInt32(at, view.getInt32(at));
      visit(idStart, (detail & IS_TREE) !== 0, detail >>> 2, (detail & FLAGGED) !== 0);
    }
    const earlier = known.tree;
    known.tree = tree;
    return skippedSubtrees > 0 ? earlier : undefined;
  }

  /** The entries whose ids differ, or undefined if anything else does. */
  private changedIds(view: DataView, { view: old, idStarts }: Layout): number[] | undefined {
    const changed: number[] = [];
    for (let at = 0, entry = 0; ; at = idStarts[entry] + this.idLength) {
      at += commonLength(view, at, old, at);
      if (at === view.byteLength) return changed;
      while (entry < idStarts.length && idStarts[entry] + this.idLength <= at) entry++;
      if (entry === idStarts.length || at < idStarts[entry]) return undefined;
      changed.push(entry);
    }
  }

  private parse(data: Buffer, visit: LinkVisitor, tree: number | undefined): number | undefined {
    const { idLength, layouts } = this;
    const isKept = data.length >= MIN_TREE_BYTES;
    // The caller may reuse its buffer.
    const view = viewOf(isKept ? Buffer.from(data) : data);
    const layout: Layout = { tree, view, idStarts: [], details: [], subtrees: 0 };
    let skipsSubtree = false;
    const similar = isKept ? layouts.get(this.similarityKey(view)) : undefined;
    let next = 0;
    let misses = similar ? 0 : MAX_MISSES;
    this.scan(data, idLength, ({ idStart, nameStart, isTree, isBlob }, flagged = false) => {
      if (!isTree && !isBlob) return;
      const kind = (flagged ? FLAGGED : 0) + (isTree ? IS_TREE : 0);
      layout.idStarts.push(idStart);
      if (isTree) layout.subtrees++;
      layout.details.push(nameStart * 4 + kind);
      if (misses < MAX_MISSES) {
        const { view: old, idStarts, details } = similar!;
        const length = idStart + idLength - nameStart;
        const end = Math.min(details.length, next + 2 * ++misses);
        for (let at = next; at < end; at++) {
          if (old.getInt32(idStarts[at]) !== view.getInt32(idStart) || (details[at] & 3) !== kind) continue;
          if (commonLength(view, nameStart, old, details[at] >>> 2, length) < length) continue;
          skipsSubtree ||= isTree;
          next = at + 1;
          misses = 0;
          return;
        }
      }
      visit(idStart, isTree, nameStart, flagged);
    });
    if (isKept) layouts.set(data.length, layout).set(this.similarityKey(view), layout);
    return skipsSubtree ? similar?.tree : undefined;
  }

  /** A negative number made of the start of the first name and the end of the last. */
  private similarityKey(view: DataView): number {
    const last = view.getInt32(view.byteLength - this.idLength - 5);
    return -1 - ((Math.imul(view.getInt32(7), 0x9e3779b1) ^ last) >>> 2);
  }
}

function scanTree(data: Buffer, idLength: number, visit: (entry: TreeCursor) => void): void {
  for (const entry = new TreeCursor(data, idLength); entry.next();) visit(entry);
}
