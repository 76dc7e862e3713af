// The part of the API that reads a user's repository. Ids are full object ids in hexadecimal.
import type { InRepository, Page } from './cluster-api.ts';
import type { TeamEvent } from './team-api.ts';

export type { Page };

/** A branch that the agent has prefetched, and that the next `git fetch` will move or create. */
export interface IncomingBranch {
  remote: string;
  /** The short name, such as `origin/main`. */
  name: string;
  /** Absent for a new branch. */
  oldId?: string;
  newId: string;
  /** Its commits are `base..newId`. This is `oldId`, or where a new branch leaves the default branch. */
  base?: string;
  commits: number;
  /** The number of commits of `oldId` that a forced push has dropped. */
  dropped: number;
}

export interface CommitSummary {
  id: string;
  parents: string[];
  author: string;
  email: string;
  /** The author's date. */
  at: number;
  subject: string;
  /** The rest of the message, which is cut off if it is very long. */
  body: string;
}

export interface FileVersion {
  path: string;
  /** The id of the blob, or of a submodule's commit. */
  id: string;
  /** The mode in octal, such as `100644`. */
  mode: string;
}

/** An added file has no `before`, and a deleted one no `after`. */
export interface ChangedFile {
  before?: FileVersion;
  after?: FileVersion;
}

export interface FileContent {
  size: number;
  /** Absent if the file is over 16 MiB. */
  base64?: string;
}

/** Each fails with MISSING_OBJECT if an id is not on this machine. Only `incomingBranches` needs a registered repository. */
export interface BrowseMethods {
  /** The identity of the repository at `path`. */
  locate(params: InRepository): { gitDir: string };
  /** Lists the remotes that are clusters, and the others that can be polled. It sends no credentials and changes nothing. */
  clusterRemotes(params: InRepository): { remotes: string[]; plain?: string[] };
  /** Lists the upstreams of checked-out branches first, then the newest. An `incoming` event follows the next change. */
  incomingBranches(params: InRepository & Page): { branches: IncomingBranch[]; total: number };
  /** The commits of `from..to` that none of `exclude` reach, newest first. */
  commits(params: InRepository & Page & { from?: string; to: string; exclude?: string[] }): {
    commits: CommitSummary[];
    more: boolean;
  };
  /** Lists the files that differ between two commits. Without `from`, all the files of `to` are added. `file` selects one. */
  changedFiles(params: InRepository & Page & { from?: string; to: string; file?: string }): {
    files: ChangedFile[];
    total: number;
  };
  /** `id` is that of a FileVersion. A partial clone downloads it, if it is being prefetched. */
  fileContent(params: InRepository & { id: string }): FileContent;
}

/** Someone else has force-pushed the upstream of a branch that is checked out. */
export interface ForcedUpstream {
  worktree: string;
  /** The local branch, such as `main`. */
  branch: string;
  /** Such as `origin/main`. */
  upstream: string;
  remote: string;
  /** The upstream's ref name on the remote. */
  source: string;
  oldId: string;
  newId: string;
  dropped: number;
}

export type BrowseEvent =
  | TeamEvent
  /** The last answer of `incoming`, `conflicts` or `incomingBranches` may be out of date. */
  | { type: 'incoming'; gitDir: string }
  | ({ type: 'upstreamForced'; gitDir: string } & ForcedUpstream);
