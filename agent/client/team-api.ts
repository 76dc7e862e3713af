// The part of the API that compares the remotes' branches with the user's work. It reads only this machine, unless
// a partial clone lacks a file's contents.
// A file is named by its path from the top of the work tree, with forward slashes.
import type { InRepository, Page } from './cluster-api.ts';

export interface CommitBrief {
  id: string;
  author: string;
  email: string;
  /** The committer's date. */
  at: number;
  subject: string;
}

/** A remote's branch at its newest known value, whether a prefetch or a fetch has brought that. */
export interface TeamBranch {
  remote: string;
  /** The short name of its remote-tracking ref, such as `origin/main`. */
  name: string;
  /** The ref's full name on the remote. */
  source: string;
  /** `upstream` is that of the current branch, also if it is the remote's default branch. */
  role: 'upstream' | 'default' | 'topic';
  tip: CommitBrief;
  /** Whether the remote-tracking ref has this value already. */
  fetched: boolean;
  /**
   * Its merge bases with the current branch and, for a topic, with the upstream and the default branches too.
   * Its own commits are those that no base reaches. An upstream or default branch with an unrelated history has no base.
   */
  bases: string[];
  commits: number;
}

export interface Incoming {
  /** The current branch. It is absent if HEAD is detached. */
  branch?: string;
  head?: string;
  /** The upstream, then the default branches, then the topics with the newest first. */
  branches: TeamBranch[];
  total: number;
  /** The number of topics that were left out for their age, whether or not they are merged. */
  stale: number;
  /** The last force push of the upstream, for as long as the current branch holds commits that it dropped. */
  forced?: Push;
}

/** Lines of the user's file that conflict. */
export interface ConflictRegion {
  /** The first line, counted from 1. If the user's side has no lines, this is the one after the gap. */
  line: number;
  lines: number;
  /** The other branch's version of these lines, which is cut off if it is very long. */
  theirs: string;
  /** The commit that last changed them there. */
  commit: CommitBrief;
}

export interface FileConflict {
  /** The user's name for the file. */
  file: string;
  /** The other branch's name for it. */
  theirFile: string;
  /** The path that `git merge` would list as unmerged. It differs from `file` after a rename. */
  unmerged: string;
  /** Git's word for it, such as `contents`, `binary`, `modify/delete` or `rename/rename`. */
  kind: string;
  /** Empty unless lines conflict. */
  regions: ConflictRegion[];
  /** The other branch's last commit that changed the file. */
  commit: CommitBrief;
}

export interface BranchForecast extends TeamBranch {
  conflicts: FileConflict[];
  /** The files that both sides have changed, and that merge. */
  overlaps: string[];
  /** Why git could not try this merge. All files that both sides have changed are then in `overlaps`. */
  problem?: string;
}

export interface Forecast {
  branch?: string;
  /** The operation in progress, such as `rebase`, during which nothing is forecast. */
  suspended?: string;
  /** The number of branches that were compared. */
  compared: number;
  /** Those that conflict or overlap, in the order of `Incoming`. */
  branches: BranchForecast[];
  /** Files whose uncommitted changes were left out, because they have a filter, or are too large or too many. */
  skipped: string[];
}

export interface ForecastParams extends InRepository {
  /** Contents that take the place of those on disk. */
  unsaved?: { file: string; base64: string }[];
  /**
   * If given, the agent does not run `git status` again unless HEAD has moved. It reads these files, and those that
   * differed from HEAD at the last scan.
   */
  saved?: string[];
  /**
   * If true, the answer does not wait for the files that a partial clone has to download. Their merges have a `problem`,
   * and an `incoming` event follows the download.
   */
  immediate?: boolean;
}

/** `merged` is the result with the user's side of each conflict. A side is absent if it has no such file, or one of over 16 MiB. */
export type ConflictVersions = Partial<Record<'base' | 'ours' | 'theirs' | 'merged', { base64: string }>>;

/** A change of a remote's branch that the agent has seen. It may stand for several pushes between two polls. */
export interface Push {
  /** Counts up within one repository. */
  number: number;
  remote: string;
  name: string;
  source: string;
  kind: 'created' | 'advanced' | 'forced' | 'deleted';
  oldId?: string;
  newId?: string;
  /** When the agent saw it. If it was not watching just before, this is an estimate from the commit's date. */
  at: number;
  /** The author of the new tip or, after a force push, its committer. A deletion has none. */
  by?: { name: string; email: string };
  /** The authors of its commits, each as `NAME <EMAIL>`. */
  authors: string[];
  subject: string;
  /** The commits that it added are those of `newId` that none of these reach. */
  bases: string[];
  commits: number;
  dropped: number;
  /** The user's own pushes are never unread. */
  unread: boolean;
}

export interface Activity {
  /** The newest come first. */
  pushes: Push[];
  total: number;
  /** The number of unread pushes, whatever the filters. */
  unread: number;
  /** The authors of all pushes, whatever the filters. */
  authors: string[];
}

/** What the unread pushes to one branch amount to. */
export interface UnreadBranch {
  name: string;
  /** The value before the first unread push, or where a new branch leaves the default branch. */
  from?: string;
  to: string;
  forced: boolean;
  pushes: number[];
}

export interface RangeDiffEntry {
  /** `same` means that only the commit's place in the history differs. */
  change: 'same' | 'changed' | 'dropped' | 'added';
  before?: CommitBrief & { parent?: string };
  after?: CommitBrief & { parent?: string };
}

export interface RangeDiff {
  /** True if every commit is still there with the same message and the same changed lines, and none was added. */
  onlyRebased: boolean;
  entries: RangeDiffEntry[];
  /** The output of `git range-diff`. It is empty if one side has no commits. */
  text: string;
  /** True if a side has too many commits to pair them. The newest are then listed as dropped and added. */
  tooLarge?: boolean;
  /** True if a partial clone could not get the commits' files. All commits are then listed as dropped and added. */
  notDownloaded?: boolean;
}

/** `path` selects the worktree. All but the last three also work in a repository that is not registered. */
export interface TeamMethods {
  /**
   * Lists the branches with commits that the current branch lacks. Merged and squash-merged branches are left out, as
   * are stale ones unless `all` is given. An `incoming` event follows the next change in a registered repository.
   */
  incoming(params: InRepository & Page & { all?: boolean }): Incoming;
  /** Merges each active branch with the user's work, in a scratch repository. */
  conflicts(params: ForecastParams): Forecast;
  /** Runs `git status` for later calls of `conflicts` that give `saved`. */
  scanWorktree(params: InRepository): null;
  /** The three sides of a conflict that `conflicts` reports. Fails with NOT_FOUND if it no longer does. */
  conflictVersions(params: ForecastParams & { name: string; unmerged: string }): ConflictVersions;
  /** Lists the active branches whose own commits change `file`, each with its last such commit. */
  fileActivity(params: InRepository & { file: string }): {
    branches: (TeamBranch & { commit: CommitBrief })[];
  };
  /** Compares the commits of the branch `name` before and after a force push. */
  rangeDiff(params: InRepository & { name: string; oldId: string; newId: string }): RangeDiff;
  /** Lists pushes. `author` is a part of a name or address, and `file` is a file or a folder. */
  activity(params: InRepository & Page & { author?: string; file?: string }): Activity;
  unreadBranches(params: InRepository): { branches: UnreadBranch[] };
  /** Marks the pushes with these numbers as read, or all of them. */
  markRead(params: InRepository & { pushes?: number[] }): null;
}

/** A push was recorded, or marked as read. */
export type TeamEvent = { type: 'activity'; gitDir: string };
