import { randomUUID } from 'node:crypto';
import type { Logger } from 'pino';
import { coalesce } from '../../../shared/async/coalesce.ts';
import { TimeSlice } from '../../../shared/async/time-slice.ts';
import { fromByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import type { LiveLog } from '../../../shared/reftable/records.ts';
import type { Stores } from '../../backend/installation.ts';
import { holding, LOCKS, tryLock } from '../../backend/locks.ts';
import type { Entry } from '../../backend/metadata-store.ts';
import { unixTime } from '../../backend/records.ts';
import { Read, type ReadResources } from '../../browse/read.ts';
import { decodeManifest, manifestKey, type Manifest } from '../../repository/manifest.ts';
import { noSuchRepository, type Repositories, type Repository } from '../../repository/repository.ts';
import type { Snapshot } from '../../repository/snapshot.ts';
import type { EndpointClient } from '../endpoint-client.ts';
import { deliveryId, pushEvent, type PublicUrls } from './push-event.ts';
import { changeCursor, CURSORS, deleteWebhooks, hookName, readCursor, readWebhooks } from './records.ts';
import type { Attempt, Cursor, LogPosition, Webhook } from './records.ts';
import { positionOf, updatesFrom } from './updates.ts';

/** The locks of hooks have names below this. */
export const SENDING = 'webhooks/';
const MAX_ANSWER_BYTES = 64 * 1024;
const MAX_ATTEMPTS_KEPT = 10;
const MAX_ERROR_LENGTH = 500;

export interface WebhookTiming {
  /** The limit on one request to an endpoint. */
  timeoutMs: number;
  /** The wait after a first failure. It doubles with each further one, up to `maxRetryMs`. */
  firstRetryMs: number;
  maxRetryMs: number;
  /** A node keeps a hook's lock this long after the last update, so that a run of pushes takes it once. */
  lingerMs: number;
}

/** What the senders of a node share. */
export interface SenderContext extends Pick<Stores, 'meta' | 'keyring'>, ReadResources {
  repositories: Repositories;
  endpoints: EndpointClient;
  urls: PublicUrls;
  timing: WebhookTiming;
  log: Logger;
  stopping: AbortSignal;
  /** Each of these runs `work` when few enough others of its kind do. */
  limitChecks<T>(work: () => Promise<T>): Promise<T>;
  limitEvents<T>(work: () => Promise<T>): Promise<T>;
  limitEndpoint(endpoint: string, work: (othersWait: () => boolean) => Promise<void>): Promise<void>;
  onAttempt(attempt: Attempt): void;
}

/** The time for which this node holds the hook's lock. */
interface Turn {
  lock: Pick<Entry, 'key' | 'revision'>;
  signal: AbortSignal;
  /** Whether other hooks wait for this one's endpoint. */
  othersWait(): boolean;
}

/**
 * Delivers one hook's updates. Every node has a sender for every hook, which holds neither a timer nor a lock while
 * nothing is pending. Its owner calls `wake` whenever the manifest, the hook or the hook's lock has changed. If updates
 * are due, the first node to take the lock delivers them. The end of that lock wakes all nodes again, so whatever its
 * holder has left undone, by giving way or by dying, is taken up.
 */
export class Sender {
  /** As of the last time that this node looked. */
  isFailing = false;
  private readonly name: string;
  private readonly run = coalesce(() => this.sendIfDue().catch((error: unknown) => this.pauseAfter(error)));
  private timer: NodeJS.Timeout | undefined;
  private pausedUntil = 0;
  private onWake: (() => void) | undefined;

  constructor(
    private readonly context: SenderContext,
    private readonly repositoryId: string,
    private readonly hookId: string,
  ) {
    this.name = hookName(repositoryId, hookId);
  }

  /** Resolves when this node has nothing more to do for now. It never rejects. */
  wake(): Promise<void> {
    this.onWake?.();
    return this.run();
  }

  private async sendIfDue(): Promise<void> {
    const { context } = this;
    const { meta, stopping } = context;
    if (stopping.aborted || performance.now() < this.pausedUntil) return;
    clearTimeout(this.timer);
    const due = await context.limitChecks(async () => {
      const state = await this.readState();
      if (!state || state.cursor.version > state.manifest.version) return undefined;
      // A record that cannot be read is reported as a failed attempt.
      return { endpoint: (await this.readHook().catch(() => {}))?.endpoint ?? this.name };
    });
    if (!due) return;
    await context.limitEndpoint(due.endpoint, async (othersWait) => {
      const claim = { meta, name: SENDING + this.name, signal: stopping, note: randomUUID() };
      const held = await tryLock(claim);
      if (!held) return;
      await holding(held, async (signal) => {
        const lock = await meta.get(LOCKS + claim.name);
        if (lock?.value.toString() === claim.note) await this.takeTurn({ lock, signal, othersWait });
      });
    });
  }

  /** Resolves to nothing if the hook is gone, or waits for a retry. In that case the timer is set. */
  private async readState(): Promise<{ cursor: Cursor; manifest: Manifest } | undefined> {
    const { meta, timing, stopping } = this.context;
    stopping.throwIfAborted();
    const [cursor, entry] = await Promise.all([
      readCursor(meta, this.name),
      meta.get(manifestKey(this.repositoryId)),
    ]);
    this.isFailing = cursor !== undefined && cursor.failures > 0;
    if (!entry) await deleteWebhooks(meta, this.repositoryId);
    if (!cursor || !entry) return undefined;
    const manifest = decodeManifest(entry.value, this.repositoryId);
    // During a move two regions have the hook, and neither delivers until one is the home.
    if (manifest.home || manifest.movingTo) return undefined;
    const waitMs = cursor.retryAtMs - Date.now();
    // A much longer wait than any that is set comes from a wrong clock.
    if (waitMs <= 0 || waitMs > 2 * timing.maxRetryMs) return { cursor, manifest };
    this.wakeIn(waitMs);
    return undefined;
  }

  private async readHook(): Promise<Webhook | undefined> {
    return (await readWebhooks(this.context, this.repositoryId)).hooks.find(({ id }) => id === this.hookId);
  }

  private async takeTurn(turn: Turn): Promise<void> {
    for (;;) {
      turn.signal.throwIfAborted();
      const woken = new Promise<void>((resolve) => (this.onWake = resolve));
      const state = await this.readState();
      if (!state) return;
      if (state.cursor.version <= state.manifest.version) {
        const repository = this.context.repositories.open(state.manifest.name);
        const goesOn = await this.sendPending(turn, repository, state.cursor).catch(
          async (error: unknown) => {
            turn.signal.throwIfAborted();
            const problem = `the node cannot prepare the event: ${DhtError.from(error).message}`;
            return this.record(turn, repository, { ...attemptAt(state.cursor), error: problem });
          },
        );
        if (!goesOn || turn.othersWait()) return;
      } else if (turn.othersWait() || !(await settlesWithin(woken, this.context.timing.lingerMs))) return;
    }
  }

  /** Sends the updates of one snapshot, until one fails. Resolves to false if the turn must end. */
  private async sendPending(turn: Turn, repository: Repository, start: LogPosition): Promise<boolean> {
    const first = await this.snapshotOf(repository);
    if (!first) return false;
    const refs = await repository.whilePinned(first, () => first.refs());
    const updates = updatesFrom(refs, start, new TimeSlice(turn.signal));
    const end = { version: first.manifest.version + 1, ref: '' };
    let { value: update } = await updates.next();
    if (!update) return changeCursor(this.context.meta, this.name, () => end, turn.lock);
    // After a batch has been read, it is worth more than one delivery.
    const givesWayAt = performance.now() + this.context.timing.lingerMs;
    while (update && !(turn.othersWait() && performance.now() > givesWayAt)) {
      const [snapshot, hook] = await Promise.all([this.snapshotOf(repository), this.readHook()]);
      if (!snapshot) return false;
      if (!hook) {
        // A copy leaves out a damaged record of hooks, and a cursor without its hook would keep the history for ever.
        await this.context.meta.transact({ expect: [], delete: [CURSORS + this.name] });
        return false;
      }
      // A purge may have dropped the updates that were read.
      if (snapshot.manifest.gcEpoch !== first.manifest.gcEpoch) return true;
      const attempt = await this.send(hook, { repository, snapshot, update }, turn.signal);
      if (!attempt.error) ({ value: update } = await updates.next());
      if (!(await this.record(turn, repository, attempt, update ? positionOf(update) : end))) return false;
    }
    return true;
  }

  /** Resolves to nothing if the repository has just been renamed or deleted. */
  private async snapshotOf(repository: Repository): Promise<Snapshot | undefined> {
    const snapshot = await repository.find();
    if (repository.stale || (snapshot && repository.knownId === this.repositoryId)) return snapshot;
    // If the name's record is what is wrong, trying again at once would never end.
    throw noSuchRepository(repository.name);
  }

  private async send(
    hook: Webhook,
    { repository, snapshot, update }: { repository: Repository; snapshot: Snapshot; update: LiveLog },
    signal: AbortSignal,
  ): Promise<Attempt> {
    const { context, repositoryId } = this;
    const source = { hook, repositoryId, snapshot, update, urls: context.urls };
    const event = await repository.whilePinned(snapshot, () =>
      context.limitEvents(() => Read.run(context, snapshot, signal, (read) => pushEvent(source, read))),
    );
    const request = {
      ...event,
      timeoutMs: context.timing.timeoutMs,
      maxAnswerBytes: MAX_ANSWER_BYTES,
      signal,
    };
    const attempt = { ...attemptAt(positionOf(update)), delivery: deliveryId(hook, update) };
    const start = performance.now();
    try {
      attempt.status = (await context.endpoints.post(new URL(hook.endpoint), request)).status;
      attempt.error = errorOfStatus(attempt.status);
    } catch (error) {
      signal.throwIfAborted();
      attempt.error = DhtError.from(error).message;
    }
    return { ...attempt, milliseconds: Math.round(performance.now() - start) };
  }

  /** Stores an attempt, and the position of the next. Resolves to whether that is due at once, and from this node. */
  private async record(
    turn: Turn,
    { name }: Repository,
    attempt: Attempt,
    next?: LogPosition,
  ): Promise<boolean> {
    const { meta, timing, log } = this.context;
    const error = attempt.error.slice(0, MAX_ERROR_LENGTH);
    const change = (cursor: Cursor): Partial<Cursor> => ({
      ...next,
      failures: error ? cursor.failures + 1 : 0,
      retryAtMs: error ? Date.now() + retryDelayMs(timing, cursor.failures) : 0,
      attempts: [{ ...attempt, error }, ...cursor.attempts].slice(0, MAX_ATTEMPTS_KEPT),
    });
    if (!(await changeCursor(meta, this.name, change, turn.lock))) return false;
    this.context.onAttempt(attempt);
    const subject = { repository: name, hook: this.hookId };
    if (error && !this.isFailing)
      log.warn({ ...subject, problem: error }, 'a webhook fails, and will be retried');
    if (!error && this.isFailing) log.info(subject, 'a webhook works again');
    this.isFailing = Boolean(error);
    return !error;
  }

  /** The failure could not be stored. Without a pause, the end of this node's own lock would make it try again at once. */
  private pauseAfter(error: unknown): void {
    const { log, timing, stopping } = this.context;
    if (stopping.aborted) return;
    log.warn({ err: error, hook: this.hookId }, "a webhook's records cannot be read or written");
    const pauseMs = retryDelayMs(timing, 3);
    this.pausedUntil = performance.now() + pauseMs;
    this.wakeIn(pauseMs);
  }

  private wakeIn(waitMs: number): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => {
      this.pausedUntil = 0;
      void this.wake();
    }, waitMs).unref();
  }
}

/** The wait after a failure that follows `earlier` ones. It is random in part, so that hooks of one endpoint spread out. */
export function retryDelayMs({ firstRetryMs, maxRetryMs }: WebhookTiming, earlier: number): number {
  return Math.ceil(Math.min(maxRetryMs, firstRetryMs * 2 ** earlier) * (0.75 + Math.random() / 4));
}

function attemptAt({ version, ref }: LogPosition): Attempt {
  return {
    delivery: '',
    ref: fromByteString(ref),
    version,
    time: unixTime(),
    milliseconds: 0,
    status: 0,
    error: '',
  };
}

/** The answer's body is left out, because many servers repeat the request's URL in it, with any token. */
function errorOfStatus(status: number): string {
  if (status >= 200 && status < 300) return '';
  const answered = `the endpoint answered with HTTP status ${status}`;
  if (status >= 300 && status < 400)
    return `${answered}; redirects are not followed, so add the final URL as a hook`;
  return status === 401 || status === 403 ? `${answered}; check the hook's secret and credentials` : answered;
}

function settlesWithin(promise: Promise<void>, waitMs: number): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, waitMs, false);
    void promise.then(() => {
      clearTimeout(timer);
      resolve(true);
    });
  });
}
