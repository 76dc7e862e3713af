import { EventEmitter } from 'node:events';
import pLimit from 'p-limit';
import { DhtError } from '../../../shared/errors.ts';
import type { PrefetchResult, RemoteStatus } from '../../client/api.ts';
import { abortable } from '../../../shared/async/signals.ts';
import { withoutCredentials } from '../../../shared/protocol/repository-url.ts';
import { isCredentialFailure } from '../../remote/connection.ts';
import { ObservedHistory } from '../../inspect/history/observed.ts';
import { Attempts, stateAfter } from '../attempts.ts';
import { prefetchBy } from '../prefetch.ts';
import type { RunOptions } from '../subscriber.ts';
import type { RepositorySync } from '../repository-sync.ts';
import type { Remote } from '../../git/remotes.ts';
import { transportOf } from '../../git/transport.ts';
import { downloadWithGit } from './fetch.ts';
import { listRemote, parseListing, type Listing } from './listing.ts';
import { UntrustedLogin } from '../../credentials/unattended.ts';
import { ACTIVE_POLL_MS, LEAST_GAP_MS, pollInterval, readActivity } from './pace.ts';
import type { PlainRemote } from './remote-git.ts';

const ACTIVITY_CHECK_MS = 10_000;

/** Keeps a remote that is not a cluster prefetched, by polling it with git. It has no timer: call `tick`. */
export class Poller {
  readonly history: ObservedHistory;
  /** `polled` follows each time that the remote was asked for its refs, and each prefetch. */
  readonly events = new EventEmitter<{ polled: [] }>().setMaxListeners(0);
  /** How the remote last answered a request for its refs. */
  contact: { at: number; milliseconds?: number; failure?: DhtError } | undefined;

  private readonly attempts: Attempts;
  private readonly inTurn = pLimit(1);
  /** Keeps the repositories of one machine from polling in step. */
  private readonly jitter = 0.9 + Math.random() / 10;
  private stopping = new AbortController();
  private polls = 0;
  private polledAt = 0;
  private failure: DhtError | undefined;
  private failures = 0;
  /** Of the listing that refs/prefetch/ is known to match. */
  private digest: string | undefined;
  private activity = { usedAt: 0, fetchedAt: 0, readAt: 0 };
  private attendedAt = 0;
  private wanted = false;
  private closed = false;

  constructor(
    readonly remote: Remote,
    readonly owner: RepositorySync,
  ) {
    this.attempts = new Attempts(remote, owner);
    this.history = new ObservedHistory(owner.services.home, owner.repository, remote);
  }

  get target(): PlainRemote {
    const { repository, config } = this.owner;
    if (this.closed || !config)
      throw new DhtError('repository-changed', 'the repository changed meanwhile; try again');
    return { repository, config, remote: this.remote };
  }

  /** Refused credentials are tried again only when someone asks. */
  get resting(): boolean {
    return this.closed || this.owner.settings.paused || isCredentialFailure(this.failure);
  }

  get intervalMs(): number {
    return pollInterval(Date.now() - Math.max(this.activity.usedAt, this.attendedAt), this.failures);
  }

  get active(): boolean {
    return !this.resting && (this.wanted || this.intervalMs === ACTIVE_POLL_MS);
  }

  applySettings(): void {
    this.digest = undefined;
    if (this.owner.settings.paused) this.stop();
    else if (!this.resting) this.pollSoon();
  }

  /** Polls if that is due. It goes by the clock, so it also catches up after the machine has slept. */
  tick(): void {
    const now = Date.now();
    if (this.closed || this.owner.settings.paused || this.polls > 0) return;
    if (Math.abs(now - this.activity.readAt) >= ACTIVITY_CHECK_MS)
      this.activity = { ...readActivity(this.owner.repository.gitDir), readAt: now };
    if (this.resting) {
      // The user's own fetch may have stored a new password. It tells nothing new about a key.
      if (this.activity.fetchedAt > this.polledAt && transportOf(this.remote.url) === 'http') this.pollSoon();
    } else if (Math.abs(now - this.polledAt) >= (this.wanted ? LEAST_GAP_MS : this.intervalMs * this.jitter))
      this.pollSoon();
  }

  /** The user is at work in the repository, and if `returned`, has just come back to it. */
  attend(returned: boolean): void {
    this.attendedAt = Date.now();
    this.wanted ||= returned;
    this.tick();
  }

  /** Resolves when the remote, asked now, has answered or failed to. The prefetch goes on. */
  async reconnect(): Promise<void> {
    if (this.closed || this.owner.settings.paused) return;
    await new Promise<void>((resolve) => this.pollSoon(resolve));
  }

  prefetchNow(options: RunOptions): Promise<PrefetchResult> {
    return abortable(this.poll(options), options.signal);
  }

  /** Asks for the refs only to learn how the remote answers. */
  async measure(signal: AbortSignal): Promise<void> {
    if (isCredentialFailure(this.failure)) return;
    if (this.resting) await this.list(signal).catch(() => signal.throwIfAborted());
    else await abortable(this.reconnect(), signal);
  }

  status(): RemoteStatus {
    return { ...this.attempts.status(), ...this.state(), plain: true };
  }

  /** Resolves when no git of this runs any more. */
  async close(): Promise<void> {
    this.closed = true;
    this.stop();
    await this.inTurn(() => {});
  }

  private state(): Pick<RemoteStatus, 'state' | 'pausedBy' | 'message' | 'untrusted'> {
    const { failure } = this;
    if (this.owner.settings.paused) return { state: 'paused', pausedBy: 'user', message: 'paused by you' };
    if (!failure) return { state: this.contact ? 'live' : 'connecting' };
    const state = stateAfter(failure);
    return state.pausedBy ? { ...state, untrusted: failure instanceof UntrustedLogin } : state;
  }

  private stop(): void {
    this.stopping.abort(new DhtError('cancelled', 'the prefetch was stopped'));
    this.stopping = new AbortController();
  }

  /** Joins a poll that is still waiting for its answer, so that a refused password is not sent twice. */
  private pollSoon(onAnswer?: () => void): void {
    if (onAnswer) this.events.once('polled', onAnswer);
    // The status reports a failure.
    if (this.polls === 0) this.poll().catch(() => {});
    else if (!onAnswer) this.wanted = true;
    else if (this.contact && this.contact.at >= this.polledAt) {
      // It has answered, and a download is under way.
      this.wanted = true;
      this.events.off('polled', onAnswer);
      onAnswer();
    }
  }

  /** With `options`, someone has asked, and the refs are checked even if the remote has not changed. */
  private async poll(options?: RunOptions): Promise<PrefetchResult> {
    const aborter = new AbortController();
    const { signal } = aborter;
    const causes = [this.stopping.signal, ...(options ? [options.signal] : [])];
    const abort = (): void => aborter.abort(causes.find(({ aborted }) => aborted)?.reason);
    for (const cause of causes) cause.addEventListener('abort', abort);
    this.polls++;
    try {
      return await this.inTurn(async () => {
        this.polledAt = Date.now();
        this.wanted = false;
        const unreached = this.contact?.failure;
        const listing = await this.list(signal);
        if (this.failure === unreached) this.failure = undefined;
        this.announce();
        const result =
          listing.digest === this.digest && !options
            ? undefined
            : await this.owner.exclusively(() => this.prefetch(listing, signal, options));
        this.failure = undefined;
        this.failures = 0;
        this.attempts.succeeded(result);
        return (
          result ?? {
            remote: this.remote.name,
            moved: [],
            problems: [],
            objects: 0,
            bytes: 0,
            milliseconds: 0,
          }
        );
      });
    } catch (cause) {
      const error = DhtError.from(signal.aborted ? signal.reason : cause);
      if (signal.aborted) this.wanted = true;
      else {
        this.failure = error;
        this.failures++;
        this.polledAt = Date.now();
        this.attempts.failed(error);
      }
      throw error;
    } finally {
      for (const cause of causes) cause.removeEventListener('abort', abort);
      this.polls--;
      this.announce();
    }
  }

  private announce(): void {
    this.events.emit('polled');
    this.owner.statusChanged();
  }

  private async list(signal: AbortSignal): Promise<Listing> {
    try {
      const listing = await listRemote(this.target, signal);
      this.contact = { at: Date.now(), milliseconds: listing.milliseconds };
      return listing;
    } catch (error) {
      if (!signal.aborted) this.contact = { at: Date.now(), failure: DhtError.from(error) };
      throw error;
    }
  }

  private async prefetch(
    listing: Listing,
    signal: AbortSignal,
    options?: RunOptions,
  ): Promise<PrefetchResult> {
    const { owner, target } = this;
    const { settings, services, journal } = owner;
    const cluster = parseListing(listing, target.config.hash);
    const job = { ...target, signal, onProgress: options?.onProgress };
    this.digest = undefined;
    const { result, exchange, refused } = await prefetchBy(
      { ...job, cluster, branches: settings.branches, home: services.home, own: journal },
      {
        url: withoutCredentials(this.remote.url),
        download: (wants, step) => downloadWithGit(wants, { ...job, ...step }),
        beforeRefs: (plan, local) => this.history.observe(cluster, plan.changes, local, signal),
      },
    );
    if (!refused && settings === owner.settings) this.digest = listing.digest;
    owner.prefetched(result, exchange);
    return result;
  }
}
