// The part of the API that manages the rules which a repository's pushes must pass.
import type { Scope } from './cluster-api.ts';

/** Only the holders of `names` may write the refs that match `pattern`. In both, `*` matches anything. */
export interface RefRestriction {
  pattern: string;
  names: string[];
}

export interface PushCheck {
  id: string;
  /** Without its user, password and query. */
  endpoint: string;
  timeoutSeconds: number;
  /** Where the endpoint is told to read the repository. */
  repositoryUrl: string;
  /** Why the node cannot read the check's settings. Only `id` is known then, and every push is refused. */
  problem?: string;
}

export interface PushRules {
  /** Absent if there is no limit. */
  maxFileBytes?: number;
  restrictions: RefRestriction[];
  /** In the order in which they are asked. */
  checks: PushCheck[];
  /** The cluster has no tokens, so nobody can write a restricted ref. */
  anonymous: boolean;
}

/** Each method needs the scope `admin`, and returns all of the repository's rules. */
export interface PushRuleMethods {
  pushRules(params: Scope): PushRules;
  /** 0 removes the limit. */
  setMaxFileSize(params: Scope & { bytes: number }): PushRules;
  /** `pattern` is a branch name or a full ref name. The names replace those that the pattern had. */
  restrictRefs(params: Scope & RefRestriction): PushRules;
  unrestrictRefs(params: Scope & { patterns: string[] }): PushRules;
  /**
   * Adds a check, or changes the one that has this endpoint. For a new one without `secret`, the node makes a secret,
   * which only this result has.
   */
  addPushCheck(
    params: Scope & { endpoint: string; timeoutSeconds?: number; secret?: string },
  ): PushRules & { id: string; secret?: string };
  /** `check` is an id or an endpoint. */
  removePushCheck(params: Scope & { check: string }): PushRules & { id: string };
}
