import { LRUCache } from 'lru-cache';
import { commonLength, viewOf } from '../bytes.ts';
import { TreeCursor } from './tree.ts';

/** A smaller tree is quicker to read than to compare. */
const MIN_TREE_BYTES = 256;
const REMEMBERED_BYTES = 16 * 1024 * 1024;
const IS_TREE = 1;
const FLAGGED = 2;

/** Is given where a tree's or blob's id and name start in the tree, and whether the scan flagged its entry. */
export type LinkVisitor = (idStart: number, isTree: boolean, nameStart: number, flagged: boolean) => void;

export type Scan = (
  data: Buffer,
  idLength: number,
  visit: (entry: TreeCursor, flagged?: boolean) => void,
) => void;

interface Layout {
  view: DataView;
  idStarts: number[];
  /** Where the name starts, times four, plus FLAGGED and IS_TREE. */
  details: number[];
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
    const view = viewOf(data);
    const known = this.layouts.get(data.length);
    const changed = known && this.changedIds(view, known);
    if (changed) {
      for (const entry of changed) {
        const detail = known.details[entry];
        visit(known.idStarts[entry], (detail & IS_TREE) !== 0, detail >>> 2, (detail & FLAGGED) !== 0);
      }
      known.view = view;
      return;
    }
    const layout: Layout = { view, idStarts: [], details: [] };
    this.scan(data, this.idLength, ({ idStart, nameStart, isTree, isBlob }, flagged = false) => {
      if (!isTree && !isBlob) return;
      visit(idStart, isTree, nameStart, flagged);
      layout.idStarts.push(idStart);
      layout.details.push(nameStart * 4 + (flagged ? FLAGGED : 0) + (isTree ? IS_TREE : 0));
    });
    if (data.length >= MIN_TREE_BYTES) this.layouts.set(data.length, layout);
  }

  /** The entries whose ids differ, or undefined if anything else does. */
  private changedIds(view: DataView, { view: old, idStarts }: Layout): number[] | undefined {
    const length = view.byteLength;
    const changed: number[] = [];
    for (let at = 0, entry = 0; ; at = idStarts[entry] + this.idLength) {
      at += commonLength(view, at, old, at);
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
