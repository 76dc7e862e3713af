// The agent's API. Within one API_VERSION, methods, events and fields are only ever added.
// Paths are absolute, times are Unix milliseconds, and ref names are text decoded as UTF-8.
import type { Failure as ErrorFields } from '../../shared/errors.ts';
import type { CatalogMethods, HousekeepingMethods } from './administration-api.ts';
import type { BrowseEvent, BrowseMethods } from './browse-api.ts';
import type { InRepository, Scope } from './cluster-api.ts';
import type { ExchangeEvent, ExplainMethods } from './explain-api.ts';
import type { HealthMethods, HealthReport } from './health-api.ts';
import type { HistoryMethods } from './history-api.ts';
import type { CacheUse, PackMethods, RepositoryPacks } from './packs-api.ts';
import type { PushRuleMethods } from './push-rules-api.ts';
import type { RegionMethods } from './regions-api.ts';
import type { TeamMethods } from './team-api.ts';
import type { WebhookMethods } from './webhooks-api.ts';

/** The Git setting by which a user says that their credential helpers and SSH set-up never prompt. */
export const TRUST_LOGIN = 'dht.trustLogin';
/** The Git setting that turns on the prefetching of LFS files. */
export const PREFETCH_LFS = 'dht.prefetchLfs';
/** The Git setting that limits the size of the LFS files that are prefetched for one pull. */
export const LFS_LIMIT = 'dht.prefetchLfsLimit';
/** The Git setting that lets the agent look for a federation's nodes on the local network. */
export const LAN_DISCOVERY = 'dht.lanDiscovery';

export interface AgentInfo {
  version: string;
  pid: number;
  home: string;
  log: string;
  startedAt: number;
  /** A digest of each proxy and TLS variable that the agent was started with. */
  network?: Record<string, string>;
  /** True if the agent will stop soon after its last client has left, because only the editor uses it. */
  stopsWithEditor?: boolean;
}

export type RemoteState =
  /** The agent is subscribed, or its polls succeed, so each push is prefetched. */
  | 'live'
  | 'connecting'
  /** The node cannot be reached. The agent keeps trying. */
  | 'offline'
  | 'paused'
  /** The cluster has no such repository. The agent keeps trying. */
  | 'missing'
  /** The last prefetch failed. The agent keeps trying. */
  | 'error'
  /** The remote needs a remote helper, or is configured with skipFetchAll. */
  | 'ignored';

/** An error inside a result or an event. An agent of the first release sends no `reason` or `data`. */
export interface Failure extends ErrorFields {
  at: number;
}

export interface RefProblem {
  ref: string;
  message: string;
}

/** Something that the user should know about a remote, although it may be `live`. */
export interface Warning {
  /**
   * The cluster reports `mirror`, `mirror-refs`, `maintenance` and `scrub`, and `stale` from a replica that cannot reach
   * its home. The agent adds `mirror-down` while it polls the host instead, `polled-cluster` if it cannot subscribe,
   * `no-refs` if it downloads only objects, `lfs` if it cannot prefetch LFS files, `lfs-limit` if some exceed the limit,
   * and `verification-failed` if git has refused the pack of a clone with `--verify=later`.
   */
  kind: string;
  message: string;
  /** When it began. For `mirror` that is when the mirror was last in sync, if ever, and for `stale` the replica. */
  since?: number;
}

/** The warning that an answer is from a replica which cannot reach its home, if there is one. */
export function staleWarning(warnings: readonly Warning[] | undefined): Warning | undefined {
  return warnings?.find(({ kind }) => kind === 'stale');
}

/** If `message` comes from an error, `reason` and `data` are that error's. */
export interface RemoteStatus extends Pick<Failure, 'reason' | 'data'> {
  name: string;
  /** The URL, without credentials. */
  url: string;
  /** The mirror that it is prefetched from, without credentials. The state is the mirror's, unless the host stands in. */
  via?: string;
  state: RemoteState;
  /** True if the agent polls the remote with git: it is not a cluster, or a warning says why. */
  plain?: boolean;
  pausedBy?: 'user' | 'credentials';
  /** True if the agent skipped an authentication method that may prompt. The Git setting TRUST_LOGIN allows those. */
  untrusted?: boolean;
  /** Why the state is not `live`. */
  message?: string;
  /** How the latest attempt ended. */
  outcome: 'never' | 'succeeded' | 'failed';
  lastSuccess?: number;
  lastFailure?: Failure;
  problems: RefProblem[];
  /** Absent if there are none. */
  warnings?: Warning[];
  /** The LFS files of the worktrees' next pulls that are on this machine. Absent if none is, or PREFETCH_LFS is off. */
  lfs?: { files: number; bytes: number };
}

/** The state of a clone that was made with `--verify=later`, until git has accepted its pack. */
export interface Verification extends Pick<Failure, 'reason'> {
  state: 'pending' | 'failed';
  /** When the pack was downloaded. */
  since: number;
  /** Why it has failed; or, while it is pending, why the last attempt came to no result. */
  message?: string;
}

/** If `message` comes from an error, `reason` and `data` are that error's. */
export interface RepositoryStatus extends Pick<Failure, 'reason' | 'data'> {
  /** The common Git directory, which identifies the repository. */
  gitDir: string;
  /** The main work tree, or the Git directory of a bare repository. */
  path: string;
  /** The state of the remote that most needs attention; `missing` also if the folder is gone. */
  state: RemoteState;
  message?: string;
  /** True if the user has paused it. */
  paused: boolean;
  /** Patterns of the branches to prefetch: `*` matches anything, and `!` excludes. An empty list selects all. */
  branches: string[];
  remotes: RemoteStatus[];
  /** If it has failed, the first remote also has the warning `verification-failed`. */
  verification?: Verification;
}

export interface MovedRef {
  /** The local name, under refs/prefetch/. */
  ref: string;
  /** The ref's name on the remote. */
  source: string;
  /** Absent for a new ref. */
  oldId?: string;
  /** Absent for a pruned ref. */
  newId?: string;
}

export interface PrefetchResult {
  remote: string;
  moved: MovedRef[];
  problems: RefProblem[];
  objects: number;
  bytes: number;
  milliseconds: number;
  /** Present if the refs are from a replica that cannot reach its home, so that newer pushes may be missing. */
  stale?: Warning;
}

export interface CloneResult {
  gitDir: string;
  /** The commit to check out. Absent if the remote's HEAD names no commit. */
  head?: string;
  empty: boolean;
  /** For a clone of a mirror, its upstream and the remote that points there. An unsafe URL gets no remote. */
  mirror?: { upstream: string; remote?: string };
  /** True if git has yet to verify the clone's pack. The repository's status then has `verification`. */
  unverified?: boolean;
}

export interface CloneSeed {
  gitDir: string;
  /** The values of the cluster's branches and tags. */
  tips: string[];
  /** Empty unless the repository is a mirror. */
  upstream: string;
  /** True if the URL's own host does not answer, or its region has no current copy, and other nodes have served the seed. */
  hostIsDown: boolean;
  /** Present if the seed is from a replica that cannot reach its home. */
  stale?: Warning;
  /** Present if git has yet to verify the pack. `id` is for `register`, and the files of `checkout` are verified. */
  unverified?: { id: string; checkout?: string };
}

/** Whether git verifies a clone's cached pack before the clone is made, or afterwards in the background. */
export type VerifyMode = 'first' | 'later';

export type NoParams = Record<string, never>;

/** The extension sets `byEditor`, so that its uninstall unregisters the repository, unless another client also registers it. */
export interface Registering extends InRepository {
  byEditor?: boolean;
}

export interface PlainMethods {
  /** Reports that the user is working in a repository, so that its plain remotes are polled often; with `returned`, also now. */
  attend(params: { path: string; returned?: boolean }): null;
}

export interface RepositoryMethods {
  /** Starts the events on this connection. Each event is newer than the result. */
  subscribe(params: NoParams): { repositories: RepositoryStatus[] };
  /** Returns the status of all repositories, or of the one at `path`. */
  status(params: Partial<InRepository>): { repositories: RepositoryStatus[] };
  /**
   * Fails with UNSUPPORTED if there is no remote to prefetch from. Registering twice does no harm. If a `seed` has
   * served the repository's clone, `explain` then describes that download. `unverified` is the id that the seed had.
   */
  register(params: Registering & { seed?: string; unverified?: string }): RepositoryStatus;
  /** Registers, with `remote` (by default `origin`) prefetched from the mirror at `via`, which must answer. */
  registerVia(
    params: Registering & { via: string; remote?: string },
  ): RepositoryStatus & { warning?: string };
  /** Stops prefetching, and removes the prefetched refs and the mirrors' settings. */
  unregister(params: InRepository): { path: string };
  pause(params: InRepository): RepositoryStatus;
  /** Resumes prefetching, and tries refused credentials again. */
  resume(params: InRepository): RepositoryStatus;
  setBranches(params: InRepository & { branches: string[] }): RepositoryStatus;
  /** Prefetches now, even while paused. With `awaitLfs` that includes the LFS files, whose outcome is then in the status. */
  prefetch(params: InRepository & { awaitLfs?: boolean }): {
    results: PrefetchResult[];
    failures: (Failure & { remote: string })[];
  };
  /**
   * Puts all that a clone of `url` needs into a new bare repository, from the cached pack where it can, for `git clone`
   * to borrow from. `settings` are the caller's for checking objects. The caller deletes the repository. With
   * `verify: 'later'`, only the tips are verified, and the files of `checkout`: `HEAD`, or a branch's or tag's short name.
   */
  seedClone(params: {
    url: string;
    settings?: [key: string, value: string][];
    verify?: VerifyMode;
    checkout?: string;
  }): CloneSeed;
  /** Clones in the agent, with its environment and without a checkout. Use `cloneRepository`, which runs `git clone`. */
  clone(params: { url: string; path: string; bare: boolean }): CloneResult;
}

export interface Methods
  extends
    RepositoryMethods,
    RegionMethods,
    BrowseMethods,
    TeamMethods,
    PackMethods,
    HealthMethods,
    ExplainMethods,
    HistoryMethods,
    CatalogMethods,
    HousekeepingMethods,
    PushRuleMethods,
    WebhookMethods,
    PlainMethods {
  info(params: NoParams): AgentInfo;
  stop(params: NoParams): null;
  /** Opens a new connection to a cluster, with the settings of the repository at `path`. `upstream` is empty unless it is a mirror. */
  checkConnection(params: Partial<InRepository> & { url: string }): {
    upstream: string;
    proxy?: string;
    unverified: boolean;
  };
  /** Asks the server at `url` whether it is a cluster. It sends no credentials. */
  isCluster(params: { url: string }): { cluster: boolean };
  /** Closes the connections to the server of `url`, and so drops its token. Erase that from Git's helpers first. */
  forgetCredentials(params: { url: string }): null;
}

export type Method = keyof Methods;
export type Params<M extends Method> = Parameters<Methods[M]>[0];
export type Result<M extends Method> = ReturnType<Methods[M]>;

export interface Progress {
  /** Such as "Receiving objects". */
  phase: string;
  done?: number;
  total?: number;
  bytes?: number;
  /** How far the phase is, in the node's words. */
  detail?: string;
}

/** `scope` repeats the parameters of the `watchPacks` or `watchHealth` call that caused the event. */
export type ClusterEvent =
  | { type: 'packs'; scope: Scope; repository: RepositoryPacks; cache: CacheUse }
  | { type: 'health'; scope: Scope; repository: HealthReport };

/** A client skips the types that it does not know. */
export type AgentEvent =
  | BrowseEvent
  | ClusterEvent
  | ExchangeEvent
  | { type: 'status'; repository: RepositoryStatus }
  | { type: 'unregistered'; gitDir: string }
  | ({ type: 'prefetched'; gitDir: string } & PrefetchResult);

/** The JSON-RPC parameters of every request. `progress` notifications repeat its `progressToken`. */
export interface Envelope {
  params: unknown;
  progressToken?: number;
}

/** The JSON-RPC error code of every DhtError. The greeting's `reasons` decides what the error's data holds. */
export const DHT_ERROR = 1;
