// The part of the API that reads the cluster's refs and their history, and restores from it.
import type { InCluster } from './cluster-api.ts';

export interface RefUpdateRecord {
  ref: string;
  /** The repository's version, which each ref transaction raises by one. */
  version: number;
  kind: 'created' | 'advanced' | 'forced' | 'deleted';
  oldId?: string;
  newId?: string;
  /** Who made the update. A node without tokens takes the client's word for it. */
  who: { name: string; email: string };
  at: number;
  /** `push`, `restore of version N`, or `observed`, for which `who` is empty and `at` is when the agent saw it. */
  action: string;
  /** The subject of the new value, or of the old one if the ref was deleted. */
  subject: string;
  /** True if the ref is protected now, so that it can only be created or move forward. */
  protected?: boolean;
}

/** Why no ref of a remote can be restored: it is not a cluster, it is a mirror, or the token may only read. */
export type ReadOnlyReason = 'plain' | 'mirror' | 'token';

export interface RestorePlan {
  /** The full name. */
  ref: string;
  /** Absent if the ref does not exist now. */
  current?: { id: string; subject: string; version: number };
  restored: { id: string; subject: string };
}

export interface HistoryMethods {
  /** The refs whose names contain `search`: the default branch, other branches, tags, then the rest. */
  clusterRefs(params: InCluster & { search?: string; limit?: number }): {
    refs: { ref: string; id: string }[];
    total: number;
  };
  /**
   * Lists updates, newest first: of one ref, whose name may be short and which may have been deleted, or of all
   * whose names contain `search`. `page` is the `nextPage` of the previous answer.
   */
  history(params: InCluster & { ref?: string; search?: string; page?: string; limit?: number }): {
    updates: RefUpdateRecord[];
    nextPage?: string;
    /** True if the remote is not a cluster, so that these are only the changes that the agent has seen. */
    observed?: boolean;
    /** Why `restore` would be refused for every ref, or false. An agent of the first release leaves it out. */
    readOnly?: ReadOnlyReason | false;
  };
  /**
   * For each of `ids` that is or names a commit, those of `ids` that it reaches, itself included. Their objects are
   * downloaded if need be, and an id whose objects cannot be had is left out.
   */
  ancestry(params: InCluster & { ids: string[] }): { ancestors: Record<string, string[]> };
  /** Returns what `restore` would change. */
  planRestore(params: InCluster & { ref: string; version: number }): RestorePlan;
  /**
   * Gives a ref, by its full name, the value that it got at `version`; if it was deleted then, the value
   * before. Fails with CONFLICT unless it is at `expectedId`, or does not exist if that is absent.
   */
  restore(params: InCluster & { ref: string; version: number; expectedId?: string }): {
    id: string;
    version: number;
  };
  /** Downloads what these objects reach, unless the repository has it. No ref protects it from `git gc`. */
  downloadObjects(params: InCluster & { ids: string[] }): null;
  /** Makes a new local branch at a commit or tag, which is downloaded if need be. */
  createBranch(params: InCluster & { branch: string; id: string }): null;
}
