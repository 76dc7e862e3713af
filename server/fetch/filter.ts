import type { TimeSlice } from '../../shared/async/time-slice.ts';
import type { Bitset } from '../../shared/bitset.ts';
import { DhtError } from '../../shared/errors.ts';
import { BLOB, typeNamed, type ObjectType } from '../../shared/git/object.ts';
import { TreeCursor } from '../../shared/git/tree.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import type { Budget } from '../worker/budget.ts';

/** What a partial clone leaves out. */
export interface Filter {
  /** Blobs of this size or more. */
  blobLimit: number;
  /** Trees and blobs this deep or deeper, where a commit's tree has depth 0. */
  treeDepth: number;
  /** Objects that are not of each of these types. */
  types: ObjectType[];
}

const UNITS: Record<string, number> = { '': 1, k: 2 ** 10, m: 2 ** 20, g: 2 ** 30 };

/** Reads a filter as `git rev-list --filter` takes it. The empty text is no filter. */
export function parseFilter(text: string): Filter | undefined {
  if (text === '') return undefined;
  const filter: Filter = { blobLimit: Infinity, treeDepth: Infinity, types: [] };
  const parts = [text];
  for (let part = parts.pop(); part !== undefined; part = parts.pop()) {
    const [, kind, digits, unit] = /^(blob:limit=|tree:)(\d+)([kmg]?)$/i.exec(part) ?? [];
    const type = part.startsWith('object:type=') ? typeNamed(part.slice(12)) : undefined;
    if (part === 'blob:none') {
      filter.blobLimit = 0;
    } else if (kind) {
      const field = kind === 'tree:' ? 'treeDepth' : 'blobLimit';
      filter[field] = Math.min(filter[field], Number(digits) * UNITS[unit.toLowerCase()]);
    } else if (type) {
      filter.types.push(type);
    } else if (part.startsWith('combine:')) {
      for (const encoded of part.slice(8).split('+')) parts.push(percentDecoded(encoded));
    } else {
      const known = 'blob:none, blob:limit=SIZE, tree:DEPTH or object:type=TYPE';
      const message = `the filter ${JSON.stringify(part)} is not supported; use ${known}`;
      throw new DhtError('unsupported-request', message, { filter: part });
    }
  }
  return filter;
}

function percentDecoded(text: string): string {
  return text.replace(/%([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
}

/** Adds `roots` and what is less than `depth` levels below them. Returns the number of trees read. */
export async function markToDepth(
  objects: ObjectDatabase,
  { roots, depth, marked }: { roots: Position[]; depth: number; marked: Bitset },
  budget: Budget,
  slice: TimeSlice,
): Promise<number> {
  let read = 0;
  let level = depth > 0 ? roots.filter((root) => marked.add(root)) : [];
  for (let below = 1; below < depth && level.length > 0; below++) {
    budget.spend(level.length);
    const next: Position[] = [];
    for (const tree of level) {
      const entry = new TreeCursor(await objects.readTree(tree), objects.hash.length);
      while (entry.next()) {
        if (!entry.isTree && !entry.isBlob) continue;
        const child = objects.locate(entry.data, entry.idStart);
        if (marked.add(child) && entry.isTree) next.push(child);
      }
      if (slice.due) await slice.yield();
    }
    read += level.length;
    level = next;
  }
  return read;
}

/** Removes what the filter excludes by type and size. */
export async function applyFilter(
  objects: ObjectDatabase,
  selected: Bitset,
  { blobLimit, types }: Filter,
  slice: TimeSlice,
): Promise<void> {
  for (const position of selected) {
    const type = objects.type(position);
    const tooLarge =
      type === BLOB &&
      blobLimit < Infinity &&
      (blobLimit === 0 || (await objects.reader.size(position)) >= blobLimit);
    if (tooLarge || types.some((wanted) => wanted !== type)) selected.delete(position);
    if (slice.due) await slice.yield();
  }
}
