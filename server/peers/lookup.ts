// Finds the nodes for a topic. It asks the cache, the region's store, the seeds and the DHT, in that order.
import { setMaxListeners } from 'node:events';
import type { Logger } from 'pino';
import { LinkedController } from '../../shared/async/signals.ts';
import { Contacts, Question } from '../../shared/generated/network.js';
import { locatorOf } from '../../shared/identity/proof.ts';
import { hintsIn, MAX_HINTS, type ContactBook, type Hint } from './contacts.ts';
import type { Dht } from './dht.ts';
import type { Dialer } from './dialer.ts';
import type { Host } from './host.ts';
import { answerRequests, request } from './messages.ts';
import type { Session, Sessions } from './sessions.ts';
import { repositoryHashOf, topicsOf } from './topics.ts';

const LOOKUP_PROTOCOL = '/git-dht/lookup/1';
/** A source that has not finished in this time no longer holds up the next. */
const NEXT_SOURCE_MS = 200;
const TIMEOUT_MS = 15_000;

/** Gives its hints to `found`, and resolves when it has no more. */
type Source = (topic: string, found: (hint: Hint) => void, signal: AbortSignal) => Promise<void> | void;

interface LookupContext {
  host: Host;
  sessions: Sessions;
  contacts: ContactBook;
  dialer: Dialer;
  dht: Dht;
  region: string;
  log: Logger;
}

export class Lookups {
  private readonly sources: Source[] = [
    (topic, found) => this.cached(topic).forEach(found),
    async (topic, found) => (await this.stored(topic)).forEach(found),
    (topic, found) => this.askSeeds(topic, found),
    async (topic, found, signal) => {
      for await (const provider of this.context.dht.findProviders(topic, signal)) found(provider);
    },
  ];

  constructor(private readonly context: LookupContext) {}

  /** Every node answers from its cache, as any node may be another's seed. */
  start(): Promise<void> {
    return answerRequests(this.context.host, LOOKUP_PROTOCOL, Question, Contacts, ({ topic }) => ({
      contacts: this.cached(topic).slice(0, MAX_HINTS),
    }));
  }

  /**
   * Yields a node once it is connected, so its certificate has been checked, and a dead node holds up nothing. A source
   * is asked only when the caller wants more than the earlier ones have given. It throws if `signal` aborts.
   */
  async *find(topic: string, signal: AbortSignal): AsyncGenerator<Session> {
    const { sessions, contacts, dialer, region, log } = this.context;
    const isRepository = repositoryHashOf(topic) !== undefined;
    const hinted = new Map<string, Hint>();
    const yielded = new Set<string>();
    const isWanted = ({ member }: Session): boolean =>
      !yielded.has(member.locator) &&
      (isRepository
        ? hinted.has(member.locator) && member.region !== region
        : topicsOf(member).includes(topic));

    const progress = new Progress(signal);
    const tried = new Set<string>();
    const found = ({ key, addresses }: Hint): void => {
      const locator = locatorOf(key);
      const fresh = addresses.filter((address) => !tried.has(locator + address));
      for (const address of fresh) tried.add(locator + address);
      hinted.set(locator, { key, addresses });
      if (!progress.signal.aborted) progress.track(dialer.connect({ key, addresses: fresh }));
      progress.wake();
    };
    const ask = async (source: Source): Promise<void> => {
      try {
        await source(topic, found, progress.signal);
      } catch (error) {
        if (!progress.signal.aborted) log.debug({ err: error, topic }, 'a source of a lookup has failed');
      }
    };

    const stopListening = sessions.onChange(progress.wake);
    const sources = [...this.sources];
    try {
      for (let nextSourceAt = 0; ;) {
        signal.throwIfAborted();
        const session = sessions.all().find(isWanted);
        const waitMs = progress.isIdle ? 0 : nextSourceAt - performance.now();
        if (session) {
          yielded.add(session.member.locator);
          yield session;
        } else if (progress.signal.aborted || (progress.isIdle && sources.length === 0)) return;
        else if (sources.length > 0 && waitMs <= 0) {
          nextSourceAt = performance.now() + NEXT_SOURCE_MS;
          progress.track(ask(sources.shift()!));
        } else await progress.next(sources.length > 0 ? waitMs : TIMEOUT_MS);
      }
    } finally {
      stopListening();
      progress.close();
      const holders = [...hinted].filter(([locator]) => yielded.has(locator)).map(([, hint]) => hint);
      if (isRepository && holders.length > 0) void contacts.noteHolders(topic, holders);
    }
  }

  /** The nodes that this one has met, by a connection, on the LAN or in an earlier lookup. Connected ones come first. */
  private cached(topic: string): Hint[] {
    const { contacts, sessions } = this.context;
    if (repositoryHashOf(topic) !== undefined) return contacts.cachedHolders(topic);
    const known = contacts.all().filter((node) => topicsOf(node).includes(topic));
    return known.sort(
      (one, other) => Number(!sessions.get(one.locator)) - Number(!sessions.get(other.locator)),
    );
  }

  private async stored(topic: string): Promise<Hint[]> {
    const { contacts } = this.context;
    if (repositoryHashOf(topic) !== undefined) return contacts.storedHolders(topic);
    await contacts.load();
    return this.cached(topic);
  }

  private async askSeeds(topic: string, found: (hint: Hint) => void): Promise<void> {
    const { dialer, sessions } = this.context;
    const ask = async (seed: Session): Promise<void> => {
      const open = sessions.openStream.bind(sessions, seed, LOOKUP_PROTOCOL);
      hintsIn(await request(open, Question, { topic }, Contacts)).forEach(found);
    };
    await Promise.allSettled(dialer.connectedSeeds().map(ask));
  }
}

/** The work that one lookup has under way. Its signal aborts with the caller's, at the deadline, and on `close`. */
class Progress extends LinkedController {
  private running = 0;
  private resume = (): void => {};
  private readonly deadline = setTimeout(() => this.abort(), TIMEOUT_MS);

  constructor(signal: AbortSignal) {
    super(signal);
    setMaxListeners(0, this.signal);
    this.signal.addEventListener('abort', this.wake);
  }

  readonly wake = (): void => this.resume();

  get isIdle(): boolean {
    return this.running === 0;
  }

  /** `work` must not throw. */
  track(work: Promise<void>): void {
    this.running++;
    void work.then(() => {
      this.running--;
      this.wake();
    });
  }

  /** Waits until something has happened, or at most `ms`. */
  async next(ms: number): Promise<void> {
    const timer = setTimeout(this.wake, ms);
    await new Promise<void>((resolve) => (this.resume = resolve));
    clearTimeout(timer);
  }

  close(): void {
    clearTimeout(this.deadline);
    this.unlink();
    this.abort();
  }
}
