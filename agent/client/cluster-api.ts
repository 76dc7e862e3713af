// The parameters by which a call names the repository or the remote that it is about.

/** Any folder of a repository or of one of its linked worktrees. */
export interface InRepository {
  path: string;
}

/** Selects one remote of a repository: the named one, else `origin`, else the first that may be a cluster. */
export interface InCluster extends InRepository {
  remote?: string;
}

/**
 * Selects repositories on clusters: the one at `url`, else the remotes of the local repository at `path`,
 * else the remotes of all registered repositories.
 */
export interface Scope {
  url?: string;
  path?: string;
  /** With `path`, selects only this remote. */
  remote?: string;
}

export interface Page {
  /** How many entries to leave out first. */
  skip?: number;
  limit: number;
}
