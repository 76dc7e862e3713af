// Connects to seeds and known nodes, and again whenever a connection has been lost.
import type { Connection } from '@libp2p/interface';
import { setTimeout as sleep } from 'node:timers/promises';
import { Backoff } from '../../shared/async/backoff.ts';
import { DhtError } from '../../shared/errors.ts';
import { locatorOf } from '../../shared/identity/proof.ts';
import { unixTime } from '../backend/records.ts';
import { toLibp2pAddress } from './addresses.ts';
import type { ContactBook, Hint } from './contacts.ts';
import type { Host } from './host.ts';
import { locatorOfPeer, peerIdOf } from './keys.ts';
import type { Session, Sessions } from './sessions.ts';
import type { Warnings } from './warnings.ts';

const CHECK_MS = 250;
/** TCP waits ever longer between its own attempts, so a new dial finds a healed link sooner. */
const TCP_TIMEOUT_MS = 4000;
/** A node's next address is tried after this long, while the earlier ones are still being tried. */
const NEXT_ADDRESS_MS = 300;
/** The longest pause before a seed is tried again, or one of the first few nodes of a region that is out of reach. */
const URGENT_PAUSE_MS = 2000;
const URGENT_PER_REGION = 3;
/** A region that has been away for longer may have been closed. */
const URGENT_SECONDS = 86_400;
const MAX_PAUSE_MS = 60_000;

/** The attempts to reach one seed or node since it was last connected. */
class Attempts {
  private readonly backoff = new Backoff(500, MAX_PAUSE_MS);
  private pauseMs = 0;
  private ended = 0;

  /** Runs `attempt`, which must not throw, unless one is running or has ended too recently. */
  runIfDue(maxPauseMs: number, attempt: () => Promise<unknown>): void {
    if (performance.now() < this.ended + Math.min(this.pauseMs, maxPauseMs)) return;
    this.ended = Infinity;
    void attempt().then(() => {
      this.ended = performance.now();
      this.pauseMs = this.backoff.next();
    });
  }
}

interface Seed {
  address: string;
  /** The node that answered there last. */
  locator?: string;
  attempts?: Attempts;
}

/** It keeps trying from `start` until `close`. */
export class Dialer {
  private readonly seeds: Seed[];
  private readonly dials = new Map<string, Promise<Connection>>();
  private attempts = new Map<string, Attempts>();
  private timer: NodeJS.Timeout | undefined;
  private readonly locator: string;

  constructor(
    private readonly host: Host,
    private readonly sessions: Sessions,
    private readonly contacts: ContactBook,
    seeds: string[],
    private readonly warnings: Warnings,
  ) {
    this.locator = locatorOfPeer(host.peerId);
    this.seeds = [...new Set(seeds)].map((address) => ({ address }));
  }

  start(): void {
    this.timer = setInterval(() => this.check(), CHECK_MS);
    this.check();
  }

  close(): void {
    clearInterval(this.timer);
    this.timer = undefined;
  }

  connectedSeeds(): Session[] {
    return this.seeds.flatMap(({ locator }) => (locator && this.sessions.get(locator)) || []);
  }

  /** Resolves when the node is connected, or when all of its addresses have failed. */
  async connect({ key, addresses }: Hint): Promise<void> {
    const locator = locatorOf(key);
    const isNeedless = (): boolean => locator === this.locator || this.sessions.get(locator) !== undefined;
    const running: Promise<unknown>[] = [];
    for (const address of addresses) {
      if (isNeedless()) return;
      const dial = this.dial(`${address}/p2p/${peerIdOf(key).toString()}`);
      running.push(dial);
      await Promise.race([dial.catch(() => {}), sleep(NEXT_ADDRESS_MS, undefined, { ref: false })]);
    }
    await Promise.any(running).catch(() => {});
  }

  /** Callers share a dial that is under way. libp2p would also make it wait for a peer's other addresses. */
  dial(address: string): Promise<Connection> {
    let dial = this.dials.get(address);
    if (!dial) {
      dial = this.startDial(address).finally(() => this.dials.delete(address));
      this.dials.set(address, dial);
    }
    return dial;
  }

  private async startDial(address: string): Promise<Connection> {
    const controller = new AbortController();
    const timer = setTimeout(() => controller.abort(), TCP_TIMEOUT_MS);
    const onProgress = ({ type }: { type: string }): void => {
      if (type === 'upgrader:encrypt-outbound-connection') clearTimeout(timer);
    };
    const { signal } = controller;
    try {
      return await this.host.dial(toLibp2pAddress(address), { force: true, signal, onProgress });
    } catch (error) {
      throw signal.aborted ? new DhtError('timed-out', `timed out after ${TCP_TIMEOUT_MS / 1000} s`) : error;
    } finally {
      clearTimeout(timer);
    }
  }

  private check(): void {
    const connected = this.sessions.all().map(({ member }) => member);
    const locators = new Set([this.locator, ...connected.map(({ locator }) => locator)]);
    for (const seed of this.seeds) {
      if (seed.locator && locators.has(seed.locator)) seed.attempts = undefined;
      else (seed.attempts ??= new Attempts()).runIfDue(URGENT_PAUSE_MS, () => this.dialSeed(seed));
    }
    const ranks = new Map(connected.map(({ region }) => [region, URGENT_PER_REGION]));
    const earlier = this.attempts;
    this.attempts = new Map();
    for (const node of this.contacts.all()) {
      if (locators.has(node.locator)) continue;
      const rank = ranks.get(node.region) ?? 0;
      ranks.set(node.region, rank + 1);
      const attempts = earlier.get(node.locator) ?? new Attempts();
      this.attempts.set(node.locator, attempts);
      const isUrgent = rank < URGENT_PER_REGION && unixTime() - node.seen < URGENT_SECONDS;
      attempts.runIfDue(isUrgent ? URGENT_PAUSE_MS : MAX_PAUSE_MS, () => this.connect(node));
    }
  }

  private async dialSeed(seed: Seed): Promise<void> {
    try {
      seed.locator = locatorOfPeer((await this.dial(seed.address)).remotePeer);
    } catch (error) {
      const { message } = DhtError.from(error);
      // All nodes may be given the same list, which then names each seed to itself. libp2p refuses that dial so.
      if (error instanceof Error && error.name === 'InvalidPeerIdError') seed.locator = this.locator;
      else if (this.timer)
        this.warnings.warn(`cannot join the seed ${seed.address} (${message}); trying again`);
    }
  }
}
