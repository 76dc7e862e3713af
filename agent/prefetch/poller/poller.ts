import { EventEmitter, once } from 'node:events';
import pLimit from 'p-limit';
import { throttle } from '../../../shared/async/coalesce.ts';
import { abortable, LinkedController, untilAborted } from '../../../shared/async/signals.ts';
import { DhtError, hasReason } from '../../../shared/errors.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import { parseGitUrl, withoutCredentials } from '../../../shared/protocol/git-url.ts';
import type { PrefetchResult, RemoteStatus } from '../../client/api.ts';
import type { Sample } from '../../client/health-api.ts';
import type { LocalPack } from '../../client/packs-api.ts';
import { SSH_AGENTS } from '../../credentials/ssh-agents.ts';
import { describePacks } from '../../git/packs.ts';
import type { Quarantine } from '../../git/quarantine.ts';
import type { Remote } from '../../git/remotes.ts';
import { isCredentialFailure, stopsRetries } from '../../remote/connection.ts';
import { rateLimited } from '../../remote/discovery.ts';
import { addSample } from '../../remote/samples.ts';
import { prefetch, type Destination, type PrefetchSettings, type RunOptions } from '../prefetch.ts';
import { Attempts, PAUSED_BY_USER, remoteChanged, stateAfter } from '../watcher.ts';
import type { RemoteWatcher, WatcherListener, WatcherState } from '../watcher.ts';
import { ACTIVE_POLL_MS, MIN_POLL_GAP_MS, pollInterval, readActivity } from './interval.ts';
import { ObservedHistory } from './observed-history.ts';
import { fetchWithGit, gitSource, listRemote, parseListing, RATE_LIMITS } from './plain-remote.ts';
import type { Listing, RemoteContext } from './plain-remote.ts';

const ACTIVITY_CHECK_MS = 10_000;
const REPORT_GAP_MS = 300;
const NO_CHANGE = { moved: [], problems: [], objects: 0, bytes: 0, milliseconds: 0 };

/**
 * Watches a remote that is not a cluster by running `git ls-remote`, and prefetches with `git fetch` when the
 * listing has changed. Polls run one at a time. It has no timer: `tick` must be called regularly until `close`.
 */
export class Poller implements RemoteWatcher {
  readonly history: ObservedHistory;
  /** When the remote was last asked for its refs, and how long that took or why it failed. */
  contact: { at: number; milliseconds?: number; failure?: DhtError } | undefined;
  /** How long the latest listings took. */
  readonly latencies: Sample[] = [];

  /** `polled` follows each listing of the refs, and the end of each poll. */
  private readonly events = new EventEmitter<{ polled: [] }>().setMaxListeners(0);
  private readonly attempts: Attempts;
  private readonly mutex = pLimit(1);
  /** Keeps the repositories of one machine from polling at the same moment. */
  private readonly jitter = 0.9 + Math.random() / 10;
  private stopping = new AbortController();
  private pendingPolls = 0;
  private polledAt = 0;
  private failure: DhtError | undefined;
  private failures = 0;
  /** The digest of the listing that refs/prefetch/ is known to match. */
  private digest: string | undefined;
  private activity = { usedAt: 0, fetchedAt: 0, readAt: 0 };
  private editorActiveAt = 0;
  /** Whether the next poll is due after the minimum gap instead of the usual interval. */
  private pollRequested = false;
  /** The ssh-agents that the last poll could use. */
  private sshAgents: string[] = [];
  private closed = false;

  constructor(
    readonly remote: Remote,
    private settings: PrefetchSettings,
    private readonly destination: Destination,
    private readonly listener: WatcherListener,
  ) {
    this.attempts = new Attempts(remote, destination.journal, listener);
    this.history = new ObservedHistory(destination.home, destination.repository, remote);
  }

  get target(): RemoteContext {
    if (this.closed) throw remoteChanged(this.remote);
    return { repository: this.destination.repository, config: this.settings.config, remote: this.remote };
  }

  /** Whether the regular polls are off. Wrong credentials are sent again only when someone asks. */
  get suspended(): boolean {
    return this.closed || this.settings.paused || stopsRetries(this.failure);
  }

  get intervalMs(): number {
    return pollInterval(Date.now() - Math.max(this.activity.usedAt, this.editorActiveAt), this.failures);
  }

  /** Whether it polls at its highest rate, and so needs frequent ticks. */
  get active(): boolean {
    return !this.suspended && (this.pollRequested || this.intervalMs === ACTIVE_POLL_MS);
  }

  configure(settings: PrefetchSettings): void {
    this.settings = settings;
    this.digest = undefined;
    if (settings.paused) this.cancelPolls();
    else if (!this.suspended) this.pollSoon();
  }

  /** Polls if that is due. It goes by the clock, so it also catches up after the machine has slept. */
  tick(): void {
    const now = Date.now();
    if (this.closed || this.settings.paused || this.pendingPolls > 0) return;
    if (Math.abs(now - this.activity.readAt) >= ACTIVITY_CHECK_MS)
      this.activity = { ...readActivity(this.destination.repository.gitDir), readAt: now };
    const waitMs = this.pollRequested ? MIN_POLL_GAP_MS : this.intervalMs * this.jitter;
    const due = this.suspended ? this.loginMayHaveChanged() : Math.abs(now - this.polledAt) >= waitMs;
    if (due) this.pollSoon();
  }

  /** Notes that the user is working in the repository, and if `returned`, has just come back to it. */
  noteActivity(returned: boolean): void {
    this.editorActiveAt = Date.now();
    this.pollRequested ||= returned;
    this.tick();
  }

  /** Joins a poll that is still waiting for its listing, so that a refused password is not sent twice. */
  async reconnect(): Promise<void> {
    if (this.closed || this.settings.paused || this.awaitsRateLimit()) return;
    if (this.pendingPolls > 0 && this.contact && this.contact.at >= this.polledAt) {
      // The remote has answered, and a download is under way.
      this.pollRequested = true;
      return;
    }
    const answered = once(this.events, 'polled');
    if (this.pendingPolls === 0) this.pollSoon();
    await answered;
  }

  prefetchNow(options: RunOptions): Promise<PrefetchResult> {
    return abortable(this.poll(options), options.signal);
  }

  async downloadBlobs(ids: ObjectId[], quarantine: Quarantine, signal: AbortSignal): Promise<void> {
    if (this.awaitsRateLimit()) throw DhtError.from(this.failure);
    await fetchWithGit(ids, { ...this.target, quarantine, signal, withoutHaves: true });
  }

  /** Updates `contact`, unless the remote has refused the credentials. */
  async measure(signal: AbortSignal): Promise<void> {
    if (isCredentialFailure(this.failure) || this.awaitsRateLimit()) return;
    if (this.suspended) await this.list(signal).catch(() => signal.throwIfAborted());
    else await abortable(this.reconnect(), signal);
  }

  /** Runs `report` now, after each poll, and every `everyMs`, until `signal` aborts. */
  async watch(everyMs: number, signal: AbortSignal, report: () => void | Promise<void>): Promise<void> {
    const throttled = throttle(REPORT_GAP_MS, signal, report);
    const timer = setInterval(throttled, everyMs);
    this.events.on('polled', throttled);
    throttled();
    await untilAborted(signal);
    clearInterval(timer);
    this.events.off('polled', throttled);
  }

  /** The packs of the local repository, newest first. */
  async localPacks(): Promise<LocalPack[]> {
    const { repository, journal } = this.destination;
    const packs = await describePacks(repository.packFolder);
    return packs.map((pack) => ({ ...pack, prefetched: journal.packs.includes(pack.name) }));
  }

  status(): RemoteStatus {
    return { ...this.attempts.status(), ...this.state(), plain: true };
  }

  /** Resolves when its git processes have ended. */
  async close(): Promise<void> {
    this.closed = true;
    this.cancelPolls();
    await this.mutex(() => {});
  }

  private state(): WatcherState {
    if (this.settings.paused) return PAUSED_BY_USER;
    if (!this.failure) return { state: this.contact ? 'live' : 'connecting' };
    return stateAfter(this.failure);
  }

  /** After a refusal, a new ssh-agent may have the key, or the user's own fetch may have stored a new password. */
  private loginMayHaveChanged(): boolean {
    if (hasReason(this.failure, 'ssh-authentication-failed'))
      return SSH_AGENTS.identities().some((identity) => !this.sshAgents.includes(identity));
    return this.activity.fetchedAt > this.polledAt && parseGitUrl(this.remote.url).transport === 'http';
  }

  private cancelPolls(): void {
    this.stopping.abort(new DhtError('cancelled', 'the prefetch was stopped'));
    this.stopping = new AbortController();
  }

  /** If the host has asked for a wait, this requests a poll for when that is over. */
  private awaitsRateLimit(): boolean {
    const waitMs = RATE_LIMITS.remainingMs(this.remote.url);
    if (waitMs === 0) return false;
    this.pollRequested = true;
    this.failure ??= rateLimited(withoutCredentials(this.remote.url), waitMs, '');
    return true;
  }

  private pollSoon(): void {
    if (this.awaitsRateLimit()) return;
    // The status reports a failure.
    if (this.pendingPolls === 0) this.poll().catch(() => {});
    else this.pollRequested = true;
  }

  /** With `options`, the user has asked for it, and the local refs are checked even if the remote has not changed. */
  private async poll(options?: RunOptions): Promise<PrefetchResult> {
    const { signal, unlink } = new LinkedController(this.stopping.signal, options?.signal);
    this.pendingPolls++;
    try {
      return await this.mutex(async () => {
        this.polledAt = Date.now();
        this.pollRequested = false;
        this.sshAgents = SSH_AGENTS.identities();
        const listingFailure = this.contact?.failure;
        const listing = await this.list(signal);
        if (this.failure === listingFailure) this.failure = undefined;
        this.announce();
        const result =
          listing.digest === this.digest && !options
            ? undefined
            : await this.destination.exclusively(() => this.prefetch(listing, { ...options, signal }));
        this.failure = undefined;
        this.failures = 0;
        this.attempts.succeeded(result);
        return result ?? { remote: this.remote.name, ...NO_CHANGE };
      });
    } catch (cause) {
      const error = DhtError.from(signal.aborted ? signal.reason : cause);
      if (signal.aborted) this.pollRequested = true;
      else {
        this.failure = error;
        this.failures++;
        this.polledAt = Date.now();
        this.attempts.failed(error);
        this.awaitsRateLimit();
      }
      throw error;
    } finally {
      unlink();
      this.pendingPolls--;
      this.announce();
    }
  }

  private announce(): void {
    this.events.emit('polled');
    this.listener.onStatusChange();
  }

  private async list(signal: AbortSignal): Promise<Listing> {
    try {
      const listing = await listRemote(this.target, signal);
      this.contact = { at: Date.now(), milliseconds: listing.milliseconds };
      addSample(this.latencies, listing.milliseconds);
      return listing;
    } catch (error) {
      if (signal.aborted) throw error;
      this.contact = { at: Date.now(), failure: DhtError.from(error) };
      addSample(this.latencies, undefined);
      throw error;
    }
  }

  private async prefetch(listing: Listing, options: RunOptions): Promise<PrefetchResult> {
    const { settings } = this;
    const job = { ...this.destination, ...settings, ...this.target, ...options };
    const refs = parseListing(listing, settings.config.hash);
    this.digest = undefined;
    const outcome = await prefetch(job, {
      ...gitSource(job, refs),
      beforeRefs: (plan, local) => this.history.record(refs, plan.changes, local, options.signal),
    });
    if (!outcome.refused && settings === this.settings) this.digest = listing.digest;
    this.listener.onPrefetched(outcome);
    return outcome.result;
  }
}
