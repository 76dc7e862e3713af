import { EventEmitter, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { Backoff } from '../../shared/async/backoff.ts';
import { abortable, LinkedController } from '../../shared/async/signals.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import type { Overlay } from '../peers/overlay.ts';
import { PeerConnection, type peer } from './calls.ts';

export const PING_MS = 1000;
/** A node that has sent nothing for so many pings is given up. They are counted, so that a stall of this node is no silence. */
const SILENT_PINGS = 5;
const CONNECT_MS = 4000;
/** The least time between two attempts. */
const WOKEN_MS = 20;
const SEARCH_MS = 15_000;
/** A node that is stopping may take this long to finish the calls that it has. */
const DRAIN_MS = 30_000;
const RTT_SAMPLES = 5;

/** Transfers have a stream of their own, so that a short call does not wait behind them. */
export type Lane = 'short' | 'transfer';

export interface LinkContext {
  overlay: Overlay;
  log: Logger;
  stopping: AbortSignal;
  ownState(): peer.Ping.$Properties;
  guard: {
    /** Throws `store-mismatch` if the node's stores are not those of its region. */
    admit(region: string, state: peer.Ping): Promise<void>;
    /** Is told whether a region has refused this node's stores. */
    onAnswer(region: string, refusal?: DhtError): void;
  };
  onPong(link: RegionLink, pong: peer.Pong): void;
  /** Is called when the link has come up or gone down. */
  onChange(link: RegionLink): void;
  onBytes(region: string, direction: 'sent' | 'received', bytes: number): void;
}

/**
 * This node's connection to one node of another region. While `run` lasts it pings that node, and connects again, to
 * any node of the region, when it has failed. Once an attempt has failed, calls fail at once until a later one works.
 */
export class RegionLink {
  nodes: peer.Node[] = [];
  /** When the region last sent anything, in Unix milliseconds. */
  heardMs = 0;
  private lanes: Record<Lane, PeerConnection> | undefined;
  private failure: DhtError | undefined;
  private failedLocator = '';
  private silentPings = 0;
  /** Aborts when a node of the region has been seen since the present attempt began. */
  private woken = new AbortController();
  private readonly samples: number[] = [];
  private readonly events = new EventEmitter().setMaxListeners(0);

  constructor(
    readonly region: string,
    private readonly context: LinkContext,
  ) {}

  get isUp(): boolean {
    return this.lanes !== undefined;
  }

  /** The shortest of the last round trips, since the longer ones include the time that a node was busy. */
  get rttMs(): number {
    return Math.min(...this.samples);
  }

  get problem(): string {
    return String(this.failure?.data?.problem ?? 'the connection to it has closed');
  }

  async connection(lane: Lane): Promise<PeerConnection> {
    if (!this.lanes && !this.failure)
      await once(this.events, 'settled', { signal: AbortSignal.timeout(CONNECT_MS) }).catch(() => {});
    if (this.lanes) return this.lanes[lane];
    throw (this.failure ??= this.unreachable('no node of it answers'));
  }

  /** Tries to connect now, because a node of the region has been seen. Calls wait for that attempt. */
  wake(): void {
    if (this.lanes) return;
    this.failure = undefined;
    this.woken.abort();
  }

  /** Resolves when the node stops, or the region has been out of reach for `giveUpMs`. */
  async run(giveUpMs: number): Promise<void> {
    const { stopping, log } = this.context;
    const backoff = new Backoff(250, 2000);
    let [upMs, isReported] = [Date.now(), false];
    while (!stopping.aborted && Date.now() - upMs < giveUpMs) {
      this.woken = new AbortController();
      const problem = await this.connectToAny();
      if (problem === undefined) {
        if (Date.now() - upMs > PING_MS) backoff.reset();
        else await sleep(backoff.next());
        [upMs, isReported] = [Date.now(), false];
        continue;
      }
      if (this.woken.signal.aborted) {
        await sleep(WOKEN_MS);
        continue;
      }
      // The first attempts after a start come before the node has any peer.
      if (!isReported && !stopping.aborted && Date.now() - upMs > CONNECT_MS) {
        log.warn({ region: this.region, problem }, 'a region cannot be reached');
        isReported = true;
      }
      this.failure = this.unreachable(problem);
      this.events.emit('settled');
      await sleep(backoff.next(), undefined, { signal: this.woken.signal, ref: false }).catch(() => {});
    }
  }

  /** Uses the first node that answers, for as long as it does. Resolves to the problem if none has answered. */
  private async connectToAny(): Promise<string | undefined> {
    const search = new LinkedController(
      this.context.stopping,
      this.woken.signal,
      AbortSignal.timeout(SEARCH_MS),
    );
    let problem = 'none of its nodes answers';
    try {
      for await (const locator of this.candidates(search.signal)) {
        const lanes = await this.connect(locator).catch((error: unknown) => {
          this.failedLocator = locator;
          problem = `none of its nodes answers (${DhtError.from(error).message})`;
        });
        if (!lanes) continue;
        search.abort();
        await this.use(locator, lanes);
        return undefined;
      }
    } catch {
      // The search has run out of time.
    } finally {
      search.unlink();
    }
    return problem;
  }

  /** The node that has failed last comes after the other connected ones. */
  private async *candidates(signal: AbortSignal): AsyncGenerator<string> {
    const { overlay } = this.context;
    const connected = overlay
      .peers()
      .filter(({ region }) => region === this.region)
      .map(({ locator }) => ({ locator, rank: locator === this.failedLocator ? 1 : Math.random() }))
      .sort((a, b) => a.rank - b.rank)
      .map(({ locator }) => locator);
    yield* connected;
    for await (const { locator } of overlay.findRegion(this.region, signal))
      if (!connected.includes(locator)) yield locator;
  }

  private async connect(locator: string): Promise<Record<Lane, PeerConnection>> {
    const { overlay } = this.context;
    const signal = AbortSignal.timeout(CONNECT_MS);
    const results = await Promise.allSettled([this.open(locator, signal), this.open(locator, signal)]);
    const opened = results.flatMap((result) => (result.status === 'fulfilled' ? [result.value] : []));
    try {
      for (const result of results) if (result.status === 'rejected') throw result.reason;
      const [short, transfer] = opened;
      this.samples.length = 0;
      await abortable(this.ping(short), signal);
      return { short, transfer };
    } catch (error) {
      for (const connection of opened) connection.close();
      if (!signal.aborted) throw error;
      overlay.disconnect(locator);
      throw new DhtError('timed-out', `timed out after ${CONNECT_MS / 1000} s`);
    }
  }

  private async open(locator: string, signal: AbortSignal): Promise<PeerConnection> {
    const { peer, stream } = await this.context.overlay.open(locator, signal);
    if (peer.region !== this.region) {
      stream.destroy();
      throw new DhtError('node-identity-mismatch', `the node ${locator} is in the region ${peer.region}`);
    }
    return new PeerConnection(stream, this.region, {
      closedError: () => this.unreachable('the connection to it has closed'),
      onBytes: (direction, bytes) => {
        if (direction === 'received') [this.silentPings, this.heardMs] = [0, Date.now()];
        this.context.onBytes(this.region, direction, bytes);
      },
    });
  }

  /** Resolves when the node no longer takes calls. */
  private async use(locator: string, lanes: Record<Lane, PeerConnection>): Promise<void> {
    const { context, region } = this;
    const { short, transfer } = lanes;
    const close = (error?: DhtError): void => [short, transfer].forEach((lane) => lane.close(error));
    let timer: NodeJS.Timeout | undefined;
    const outcome = new Promise<'silent' | 'stopping' | 'closed'>((resolve) => {
      void Promise.race([short.closed, transfer.closed]).then(() => resolve('closed'));
      timer = setInterval(() => {
        if (++this.silentPings > SILENT_PINGS) return resolve('silent');
        this.ping(short).catch((error: unknown) => {
          if (hasReason(error, 'node-stopping')) resolve('stopping');
          if (hasReason(error, 'store-mismatch')) resolve('closed');
        });
      }, PING_MS).unref();
    });
    [this.lanes, this.failure] = [lanes, undefined];
    context.log.info({ region, locator }, 'connected to a region');
    this.events.emit('settled');
    context.onChange(this);

    const cause = await outcome;
    clearInterval(timer);
    [this.lanes, this.failedLocator] = [undefined, locator];
    if (cause === 'silent') {
      const error = this.unreachable(`it has sent nothing for ${(SILENT_PINGS * PING_MS) / 1000} s`);
      // Calls wait for the next attempt only if the region has another node that could answer.
      if (this.nodes.length <= 1) this.failure = error;
      close(error);
      context.overlay.disconnect(locator);
    } else if (cause === 'stopping') setTimeout(close, DRAIN_MS).unref();
    else close();
    if (!context.stopping.aborted) context.log.warn({ region, locator, cause }, 'disconnected from a region');
    context.onChange(this);
  }

  private async ping(connection: PeerConnection): Promise<void> {
    const { context, region } = this;
    const start = performance.now();
    const replies = connection.open({ ping: context.ownState() }).replies();
    const first = await replies.next().catch((error: unknown) => {
      if (hasReason(error, 'store-mismatch')) context.guard.onAnswer(region, DhtError.from(error));
      throw error;
    });
    const pong = (first.value as peer.PeerReply).pong!;
    if (this.samples.push(performance.now() - start) > RTT_SAMPLES) this.samples.shift();
    await context.guard.admit(region, pong.state!);
    context.guard.onAnswer(region);
    this.nodes = pong.nodes;
    context.onPong(this, pong);
  }

  private unreachable(problem: string): DhtError {
    const { region } = this;
    return new DhtError('region-unreachable', `the region ${region} cannot be reached: ${problem}`, {
      region,
      problem,
    });
  }
}
