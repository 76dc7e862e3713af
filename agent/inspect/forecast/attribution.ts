// Keeps those conflicts of a merge that are between the user's work and a branch's own commits, and describes them.
import { decodeText, type ByteString } from '../../../shared/bytes.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import type { ConflictRegion, FileConflict } from '../../client/team-api.ts';
import type { Merge, UnmergedPath } from '../../git/merge-tree.ts';
import type { ObjectReader } from '../../git/objects.ts';
import type { ScratchRepository } from '../../git/scratch.ts';
import type { ChangeSet, FileChange } from '../team/change-set.ts';
import type { UnmergedBranch } from '../team/team.ts';
import { changedSince, conflictsIn, resolveBothWays, splitLines } from './conflict-lines.ts';
import type { LastChanges } from './last-change.ts';

const MAX_THEIR_LINES = 40;
const MAX_THEIR_TEXT = 4000;
const MAX_REGIONS = 100;
/** For the later files of a merge with very many conflicts, the branch's tip stands for the last change. */
const MAX_SEARCHES = 30;

/** One branch and the user's work, each with its own changes. */
export interface Sides {
  branch: UnmergedBranch;
  ours: ChangeSet;
  theirs: ChangeSet;
  /** Whether both sets of changes start from the merge's own bases, so that every conflict is between them. */
  isDirect: boolean;
}

export interface Tools {
  scratch: ScratchRepository;
  objects: ObjectReader;
  lastChanges: LastChanges;
  signal: AbortSignal;
}

type OwnChange = Partial<FileChange> & { path: ByteString };

/** Finds the change by which one side takes part in a conflict. A renamed file is known by its contents. */
function changeIn(
  changes: ChangeSet,
  { path, related, base }: UnmergedPath,
  id?: ObjectId,
): OwnChange | undefined {
  const named = related.filter((each) => changes.files.has(each));
  const holdsSide = (each: ByteString): boolean => {
    const { oldId, newId } = changes.files.get(each)!;
    return id ? newId === id : !newId && oldId === base;
  };
  const found =
    named.find(holdsSide) ??
    [...changes.files.keys()].find(holdsSide) ??
    named.find((each) => changes.files.get(each)!.newId) ??
    named.at(0);
  if (found !== undefined) return { path: found, ...changes.files.get(found) };
  return related.some((each) => changes.affects(each) || changes.removedFolders.has(each))
    ? { path }
    : undefined;
}

/** Git moves a file that is in a folder's way to a path that ends with its side's name. */
export function withoutSideName(path: ByteString): ByteString {
  return path.replace(/~[0-9a-f]{40,64}$/, '');
}

export async function describeConflicts(merge: Merge, sides: Sides, tools: Tools): Promise<FileConflict[]> {
  const conflicts: FileConflict[] = [];
  for (const entry of merge.unmerged) {
    const [ours, theirs] = [
      changeIn(sides.ours, entry, entry.ours),
      changeIn(sides.theirs, entry, entry.theirs),
    ];
    if (!sides.isDirect && !(ours && theirs)) continue;
    const unmerged = withoutSideName(entry.path);
    const own = { ours: ours ?? { path: unmerged }, theirs: theirs ?? { path: unmerged } };
    const searches = conflicts.length < MAX_SEARCHES;
    const regions = await findRegions(merge.tree, entry, own, sides, { ...tools, searches });
    if (!regions) continue;
    const commit = searches
      ? await tools.lastChanges.ofFile(sides.branch, own.theirs.path, tools.signal)
      : sides.branch.summary.tip;
    const [file, theirFile] = [own.ours, own.theirs].map(({ path }) => decodeText(withoutSideName(path)));
    conflicts.push({ file, theirFile, unmerged: decodeText(unmerged), kind: entry.kind, regions, commit });
  }
  return conflicts;
}

/** Returns undefined if lines conflict, but none of them between the two sides' own changes. */
async function findRegions(
  tree: ObjectId,
  entry: UnmergedPath,
  own: Record<'ours' | 'theirs', OwnChange>,
  { branch, isDirect }: Sides,
  tools: Tools & { searches: boolean },
): Promise<ConflictRegion[] | undefined> {
  if (!entry.ours || !entry.theirs || entry.kind === 'binary' || entry.path.includes('\n')) return [];
  const read = async (name: string | undefined): Promise<Buffer> => {
    const object = name ? await tools.objects.read(name) : undefined;
    return object?.type === 'blob' ? object.data : Buffer.alloc(0);
  };
  // After a rename, a stage may already hold changes of the other side.
  const names = [`${tree}:${entry.path}`, own.ours.newId ?? entry.ours, own.theirs.newId ?? entry.theirs];
  const [merged, ...files] = await Promise.all(names.map(read));
  const resolved = resolveBothWays(merged);
  if (resolved.ours.conflicts.length === 0) return [];
  const [ourFile, theirFile] = files.map(splitLines);
  const [ourLines, theirLines] = [
    conflictsIn(ourFile, resolved.ours),
    conflictsIn(theirFile, resolved.theirs),
  ];

  let places = [...ourLines.keys()];
  // If the default branch has changed the file between the two sides' starts, some lines may conflict with that alone.
  if (!isDirect && own.ours.oldId !== own.theirs.oldId) {
    const [ourBase, theirBase] = (await Promise.all([own.ours.oldId, own.theirs.oldId].map(read))).map(
      splitLines,
    );
    const [isOurs, isTheirs] = [changedSince(ourBase, ourFile), changedSince(theirBase, theirFile)];
    places = places.filter((at) => isOurs(ourLines[at]) && isTheirs(theirLines[at]));
    if (places.length === 0) return undefined;
  }

  const regions: ConflictRegion[] = [];
  for (const at of places.slice(0, MAX_REGIONS)) {
    const { start, end } = resolved.theirs.conflicts[at];
    const lines = resolved.theirs.lines.slice(start, Math.min(end, start + MAX_THEIR_LINES));
    const text = decodeText(lines.map((line) => `${line}\n`).join(''));
    const isWhole = lines.length === end - start && text.length <= MAX_THEIR_TEXT;
    const commit =
      tools.searches && regions.length < MAX_SEARCHES
        ? await tools.lastChanges.ofLines(branch, own.theirs.path, theirLines[at], tools)
        : branch.summary.tip;
    regions.push({
      line: ourLines[at].start + 1,
      lines: Math.max(0, ourLines[at].end - ourLines[at].start),
      theirs: isWhole ? text : `${text.slice(0, MAX_THEIR_TEXT)}…\n`,
      commit,
    });
  }
  return regions;
}
