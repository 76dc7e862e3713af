// What the subscriber and the poller have in common.
import { DhtError, hasReason, toFailure } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { withoutCredentials } from '../../shared/protocol/git-url.ts';
import type { Failure, PrefetchResult, RefProblem, RemoteStatus, Warning } from '../client/api.ts';
import type { Quarantine } from '../git/quarantine.ts';
import type { Remote } from '../git/remotes.ts';
import { isCredentialFailure } from '../remote/connection.ts';
import type { Journal } from './journal.ts';
import type { PrefetchOutcome, PrefetchSettings, RunOptions } from './prefetch.ts';

const MAX_PROBLEMS = 100;

/**
 * Learns of the changes of one remote, and prefetches them. A watcher does nothing until `configure`, and cannot be
 * used after `close`. When the configuration of the remote itself changes, a new watcher replaces it.
 */
export interface RemoteWatcher {
  /** Starts or goes on watching with these settings, or stops while they say that the repository is paused. */
  configure(settings: PrefetchSettings): void;
  /** Resolves when an attempt to connect, made now, has succeeded or failed. It does not wait for a prefetch. */
  reconnect(): Promise<void>;
  /** Prefetches the remote's current refs, even while the repository is paused. */
  prefetchNow(options: RunOptions): Promise<PrefetchResult>;
  /** Downloads blobs that a partial clone lacks. It must be called only while the state is `live`. */
  downloadBlobs(ids: ObjectId[], quarantine: Quarantine, signal: AbortSignal): Promise<void>;
  status(): RemoteStatus;
  /** Cancels the running prefetch. */
  close(): Promise<void> | void;
}

export interface WatcherListener {
  /** Is told of each failure that differs from the one before. */
  onFailure(error: DhtError): void;
  onPrefetched(outcome: PrefetchOutcome): void;
  /** Is called whenever the status may have changed. */
  onStatusChange(): void;
}

export function withWarnings(status: RemoteStatus, more: readonly Warning[]): RemoteStatus {
  return more.length > 0 ? { ...status, warnings: [...(status.warnings ?? []), ...more] } : status;
}

export type WatcherState = Pick<
  RemoteStatus,
  'state' | 'pausedBy' | 'untrusted' | 'message' | 'reason' | 'data'
>;

export const PAUSED_BY_USER: WatcherState = { state: 'paused', pausedBy: 'user', message: 'paused by you' };

/** The error of a watcher that was closed while a request waited for it. */
export function remoteChanged({ name: remote }: Remote): DhtError {
  const message = `the remote ${remote} was reconfigured or unregistered during this request; try again`;
  return new DhtError('repository-changed', message, { remote });
}

export function stateAfter(failure: DhtError): WatcherState {
  const { code, ...cause } = toFailure(failure);
  if (isCredentialFailure(failure))
    return {
      state: 'paused',
      pausedBy: 'credentials',
      untrusted: cause.reason === 'untrusted-login',
      ...cause,
    };
  // A cache gives the code NOT_FOUND to these failures of its host, so that the agent tries no other node.
  if (hasReason(failure, 'upstream-unavailable') || hasReason(failure, 'upstream-rate-limited'))
    return { state: 'offline', ...cause };
  return { state: code === 'NOT_FOUND' ? 'missing' : code === 'UNAVAILABLE' ? 'offline' : 'error', ...cause };
}

/** Records how a watcher's attempts to prefetch have ended. Only the time of the last success outlives the agent. */
export class Attempts {
  outcome: RemoteStatus['outcome'];
  lastFailure: Failure | undefined;
  private problems: RefProblem[] = [];

  constructor(
    private readonly remote: Remote,
    private readonly journal: Journal,
    private readonly listener: Pick<WatcherListener, 'onFailure'>,
  ) {
    this.outcome = journal.lastSuccess(remote.name) ? 'succeeded' : 'never';
  }

  /** There is no `result` if the remote has not changed since the last one. */
  succeeded(result?: PrefetchResult): void {
    this.outcome = 'succeeded';
    if (result) this.problems = result.problems.slice(0, MAX_PROBLEMS);
    this.journal.recordSuccess(this.remote.name);
  }

  failed(error: DhtError): void {
    if (this.outcome !== 'failed' || this.lastFailure?.message !== error.message)
      this.listener.onFailure(error);
    this.outcome = 'failed';
    this.lastFailure = { at: Date.now(), ...toFailure(error) };
  }

  status(): Omit<RemoteStatus, 'state'> {
    const { name, url, via } = this.remote;
    const { outcome, lastFailure, problems } = this;
    const urls = { url: withoutCredentials(url), via: via && withoutCredentials(via) };
    return { name, ...urls, outcome, lastSuccess: this.journal.lastSuccess(name), lastFailure, problems };
  }
}
