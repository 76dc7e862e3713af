// The part of the API that administers the repositories of a cluster.
import type { Scope } from './cluster-api.ts';

export interface ClusterRepository {
  name: string;
  url: string;
  objectFormat: string;
  version: number;
  bytes: number;
  /** Why the cluster cannot read the repository's records. Only `name` and `url` are known then. */
  problem?: string;
}

export interface MirrorSettings {
  url: string;
  /** The upstream's URL, without credentials. */
  upstream: string;
  intervalSeconds: number;
  webhook: { url: string; secret: string };
  /** With `allowRefused`: which refs cannot follow the upstream, and why. */
  refused?: string;
}

export interface ScrubReport {
  time: number;
  /** The number of stored files that were read. */
  blobs: number;
  bytes: number;
  problemCount: number;
  /** The first few problems. */
  problems: string[];
}

export interface CatalogMethods {
  /**
   * Makes a new or empty repository follow `upstream`, whose URL may hold credentials, or changes a mirror's
   * settings. It returns when a sync has ended. If some refs cannot follow it fails, unless `allowRefused` is set.
   */
  mirrorRepository(
    params: Scope & { upstream: string; intervalSeconds?: number; allowRefused?: boolean },
  ): MirrorSettings;
  /** Makes a mirror an ordinary repository, which takes pushes. It first downloads all LFS objects, unless `withoutLfs`. */
  stopMirror(params: Scope & { withoutLfs?: boolean }): { url: string };
  /** `objectFormat` is `sha1` or `sha256`. */
  createRepository(params: Scope & { objectFormat?: string }): { url: string };
  /** Lists the repositories that the user may read: those at and below the URL's path, or all for a URL without one. */
  listRepositories(params: { url: string }): { repositories: ClusterRepository[] };
  /** `name` is such as `team/name`. Returns the new URL. */
  renameRepository(params: Scope & { name: string }): { url: string };
  deleteRepository(params: Scope): { url: string };
  /** Chooses the branch that a clone checks out, and returns its full name. It must exist, unless it is `unborn` or there is no other. */
  setHead(params: Scope & { branch: string; unborn?: boolean }): { head: string };
  /** A pattern is a branch name or a full ref name, in which `*` matches anything. Returns all patterns as full names. */
  protectRefs(params: Scope & { add?: string[]; remove?: string[] }): { patterns: string[] };
  /** Exempts objects, by their full ids, from the checks for unsafe objects. Returns all that are exempt. */
  acceptObjects(params: Scope & { add?: string[]; remove?: string[] }): { ids: string[] };
}

export interface HousekeepingMethods {
  /**
   * Waits until the space is free, and returns how much was removed. `purge` has branch names or full ref
   * names, in which `*` matches anything; those refs keep only their present value.
   */
  gc(params: Scope & { purge?: string[] }): {
    updates: number;
    objects: number;
    blobs: number;
    bytes: number;
    /** After a purge: why the chunk store may still hold old versions of the deleted files. */
    warning?: string;
  };
  /** Damage is a result, not an error. */
  scrub(params: Scope): ScrubReport;
}
