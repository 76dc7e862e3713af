// Runs git's real merge without an index or a work tree, and parses what it reports.
import { availableParallelism } from 'node:os';
import type { ByteString } from '../../shared/bytes.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { toLines } from './run.ts';
import type { ScratchRepository } from './scratch.ts';

export interface UnmergedPath {
  path: ByteString;
  /** Git's word for the conflict, such as `contents` or `modify/delete`. */
  kind: string;
  /** All paths that git's messages about this one name, such as the source of a rename. */
  related: ByteString[];
  base?: ObjectId;
  ours?: ObjectId;
  theirs?: ObjectId;
}

export interface Merge {
  /** The result, with conflict markers in its files. */
  tree: ObjectId;
  unmerged: UnmergedPath[];
}

export type MergePair = [ours: ObjectId, theirs: ObjectId];

/** Each process reads the history and the trees anew, so a few merges are quicker in one. */
const MIN_BATCH = 25;
const MAX_PROCESSES = 4;
const STAGES = ['base', 'ours', 'theirs'] as const;

/** Merges each pair of commits. Where git fails, as for a blob that a partial clone lacks, the result is its error. */
export async function mergeAll(
  scratch: ScratchRepository,
  pairs: MergePair[],
  signal: AbortSignal,
): Promise<(Merge | DhtError)[]> {
  const size = Math.max(MIN_BATCH, Math.ceil(pairs.length / Math.min(availableParallelism(), MAX_PROCESSES)));
  const batches = Array.from({ length: Math.ceil(pairs.length / size) }, (_, at) =>
    pairs.slice(at * size, (at + 1) * size),
  );
  return (await Promise.all(batches.map((batch) => mergeBatch(scratch, batch, signal)))).flat();
}

async function mergeBatch(
  scratch: ScratchRepository,
  pairs: MergePair[],
  signal: AbortSignal,
): Promise<(Merge | DhtError)[]> {
  try {
    const input = toLines(pairs.map((pair) => pair.join(' ')));
    const fields = (await scratch.git(['merge-tree', '--stdin', '--messages'], { input, signal })).split(
      '\0',
    );
    const reader = fields.values();
    return pairs.map(() => parseMerge(() => reader.next().value ?? ''));
  } catch (error) {
    if (!hasReason(error, 'git-failed')) throw error;
    if (pairs.length === 1) return [DhtError.from(error)];
    // Git stops at the first merge that fails, so the others are tried without it.
    const first = await mergeBatch(scratch, pairs.slice(0, pairs.length >> 1), signal);
    return [...first, ...(await mergeBatch(scratch, pairs.slice(pairs.length >> 1), signal))];
  }
}

function parseMerge(next: () => ByteString): Merge {
  const [status, tree] = [next(), next()];
  if (!/^[01]$/.test(status))
    throw new DhtError(
      'git-required',
      'the forecast needs "git merge-tree --stdin"; install Git 2.39 or later',
    );
  const unmerged = new Map<ByteString, UnmergedPath>();
  const entryOf = (path: ByteString): UnmergedPath => {
    if (!unmerged.has(path)) unmerged.set(path, { path, kind: '', related: [path] });
    return unmerged.get(path)!;
  };
  for (let field = next(); field; field = next()) {
    const [, id, stage, path] = /^\d+ (\w+) (\d)\t(.*)$/s.exec(field)!;
    entryOf(path)[STAGES[Number(stage) - 1]] = id;
  }
  // The field that ends the messages is empty, or holds git's advice about submodules.
  for (let field = next(); /^\d+$/.test(field); field = next()) {
    const paths = Array.from({ length: Number(field) }, next);
    const [type] = [next(), next()];
    const kind = /^CONFLICT ?\((.*)\)$/.exec(type)?.[1];
    if (!kind) continue;
    const staged = paths.filter((path) => unmerged.has(path));
    // A conflict between directory renames leaves no path unmerged.
    const withoutPath = status === '0' && kind.includes('directory rename') ? paths.slice(0, 1) : [];
    for (const entry of (staged.length > 0 ? staged : withoutPath).map(entryOf)) {
      if (!entry.kind || entry.kind === 'contents') entry.kind = kind;
      entry.related.push(...paths);
    }
  }
  return {
    tree,
    unmerged: [...unmerged.values()].map((entry) => ({ ...entry, kind: entry.kind || 'contents' })),
  };
}
