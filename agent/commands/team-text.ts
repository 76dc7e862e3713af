// The words for incoming branches and conflicts, which the command line and the editor share.
import { ago, count } from '../../shared/format.ts';
import type { CommitBrief, ConflictRegion, FileConflict, Push, RangeDiff } from '../client/team-api.ts';

/** Git's kinds of conflict that are not about lines. */
const KINDS: Record<string, string> = {
  binary: 'both sides change this binary file',
  'modify/delete': 'one side deletes it, and the other changes it',
  'rename/delete': 'one side deletes it, and the other renames it',
  'rename/rename': 'the sides give it different names',
  'file/directory': 'one side has a folder in its place',
  'distinct modes': 'the sides give it different types',
  'directory rename suggested': 'one side adds it to a folder that the other renames',
  submodule: 'the sides move the submodule to different commits',
};

/** Unlike `ago`, it does not count seconds, so it stays true for a minute. */
export function recently(time: number): string {
  return Date.now() - time < 60_000 ? 'just now' : ago(time);
}

export function whoAndWhen({ author, at }: CommitBrief): string {
  return `${author}, ${recently(at)}`;
}

function lineNumbers({ line, lines }: ConflictRegion): string {
  return lines > 1 ? `${line}-${line + lines - 1}` : String(line);
}

/** Such as "lines 3-5, 9", or what else conflicts. */
export function conflictPlace({ kind, regions }: FileConflict): string {
  if (regions.length === 0) {
    const known = KINDS[kind.startsWith('submodule') ? 'submodule' : kind];
    return known ?? (kind === 'contents' ? 'both sides change it' : kind);
  }
  const more = regions.length > 5 ? ` and ${regions.length - 5} more` : '';
  const noun = regions.length > 1 || regions[0].lines > 1 ? 'lines' : 'line';
  return `${noun} ${regions.slice(0, 5).map(lineNumbers).join(', ')}${more}`;
}

/** Such as "only a rebase" or "1 commit changed, 2 dropped". */
export function rewriteSummary({ onlyRebased, entries, tooLarge, notDownloaded }: RangeDiff): string {
  if (onlyRebased) return 'only a rebase';
  if (tooLarge) return 'too many commits to compare';
  if (notDownloaded) return 'its files are not downloaded, so they cannot be compared';
  const amounts = (['changed', 'dropped', 'added'] as const)
    .map((word) => ({ word, amount: entries.filter(({ change }) => change === word).length }))
    .filter(({ amount }) => amount > 0);
  const parts = amounts.map(
    ({ word, amount }, at) => `${at === 0 ? count(amount, 'commit') : amount} ${word}`,
  );
  return parts.join(', ') || 'no commits of its own changed';
}

/** Such as "2 commits", "new branch" or "force-pushed". */
export function pushSummary({ kind, commits }: Push): string {
  if (kind === 'advanced') return commits > 0 ? count(commits, 'commit') : 'moved forward';
  return { created: 'new branch', forced: 'force-pushed', deleted: 'deleted' }[kind];
}
