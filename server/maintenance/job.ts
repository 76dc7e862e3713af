import type { Repository } from '../repository/repository.ts';

/** How a node looks after its repositories. All nodes of a cluster should have the same. */
export interface Policy {
  /** The ref history keeps each value that a ref had within this time, */
  historyMs: number;
  /** and this many of each ref that exists. */
  historyValues: number;
  /** How long a repository must be without a push before it is repacked and swept. */
  quietMs: number;
  /** Each repository is collected, swept and scrubbed once in this time. */
  roundMs: number;
  /** A replaced cached pack is kept this long, so that its downloads can finish. */
  retiredMs: number;
  /** Longer than a node takes to report which requests it is serving. */
  graceMs: number;
}

export const DAY_MS = 24 * 3_600_000;

export const DEFAULT_POLICY: Policy = {
  historyMs: 30 * DAY_MS,
  historyValues: 5,
  quietMs: 30_000,
  roundMs: 7 * DAY_MS,
  retiredMs: 3_600_000,
  graceMs: 4000,
};

/** One piece of housekeeping on one repository. */
export interface Job {
  repository: Repository;
  signal: AbortSignal;
  /** Is given lines for the user, if one asked for the job. Such a job waits its turn; others give way. */
  progress?: (line: string) => Promise<void>;
}
