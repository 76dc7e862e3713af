// The part of the agent's API that tells how the last fetch or push went.

/** `git` is any command that used the remote helper, `git dht push` among them. */
export type ExchangeOrigin = 'prefetch' | 'git' | 'clone';

/** What the cluster's commit filters did for an exchange. */
export interface FilterReport {
  filters: number;
  bytes: number;
  /** Local commits that were looked up. */
  commitsChecked: number;
  /** Commits that the cluster lacked, and that were therefore not offered as common. */
  skipped: number;
  /** Commits that a filter matched, but that the cluster must lack because it lacks an ancestor. */
  falsePositivesCaught: number;
}

export interface PlanReport {
  /** `frontier`, `sparse`, `bitmap`, `cached-pack`, or `git` if a push left the walk to Git. */
  strategy: string;
  reason: string;
  /** The cheapest comes first. A `padded` estimate includes an allowance for directories that were not counted. */
  estimates: { strategy: string; treeReads: number; padded: boolean }[];
  /** Absent if Git did the walk. */
  commitsVisited?: number;
  treesVisited?: number;
  /** The node had already computed this answer for another request. */
  cachedAnswer: boolean;
}

export interface ExchangeReport {
  kind: 'fetch' | 'push';
  origin: ExchangeOrigin;
  at: number;
  milliseconds: number;
  /** The URL, without credentials. */
  url: string;
  /**
   * True for a prefetch from a plain remote, which `git fetch` does. Of the counts only `objects` is then known, and
   * `bytesReceived`, which is the size of the stored pack. The others are 0, and the graph is empty.
   */
  negotiatedByGit?: boolean;
  roundTrips: number;
  objects: number;
  bytesSent: number;
  bytesReceived: number;
  wants: number;
  haves: number;
  /** Commits that were offered as common, but that the cluster lacked. */
  falsePositives: number;
  /** The updates of a push that the node refused. */
  refused: number;
  filter?: FilterReport;
  plan?: PlanReport;
}

export type CommitRole =
  /** A tip that was asked for or pushed. */
  | 'want'
  | 'sent'
  /** A commit that was offered as common. */
  | 'have'
  /** A common commit that is a parent of a sent one. */
  | 'frontier'
  /** A commit that only this machine has, which the filters kept out of a fetch's haves. */
  | 'skipped';

export interface GraphCommit {
  id: string;
  /** The parents need not be in the graph. */
  parents: string[];
  subject: string;
  roles: CommitRole[];
}

export interface ExchangeGraph {
  /** Children come before their parents. */
  commits: GraphCommit[];
  /** Whether commits of each kind were left out. */
  more: { sent: boolean; skipped: boolean; haves: boolean };
}

export interface Explanation {
  gitDir: string;
  path: string;
  /** Both are absent if the agent has neither fetched into this repository nor pushed from it. */
  exchange?: ExchangeReport;
  graph?: ExchangeGraph;
}

export interface ExplainMethods {
  /** The last exchange that moved objects. The repository need not be registered. */
  explain(params: { path: string }): Explanation;
}

/** `explain` has a new answer. */
export interface ExchangeEvent {
  type: 'exchange';
  gitDir: string;
  kind: 'fetch' | 'push';
}
