// Decides when each of this node's records is put into the DHT.
import { LRUCache } from 'lru-cache';
import type { Dht } from './dht.ts';

export const RENEW_MS = 20 * 60_000;
/** A repository that has not been used for this long is no longer announced. */
export const IDLE_MS = 60 * 60_000;
/** One repository every GAP_MS renews them all within RENEW_MS. */
export const MAX_REPOSITORIES = 500;
export const GAP_MS = 2000;
export const BURST = 20;
const MAX_RUNNING = 2;
const RETRY_MS = 10_000;
const CHECK_MS = 500;
/** Records are put again when this share of the routing table has changed, as other peers may be the closest now. */
const CHANGED_SHARE = 0.25;
const QUIET_CHECKS = 2;
const MAX_WAITED_CHECKS = 120;

interface Announcement {
  topic: string;
  due: number;
  used: number;
  isRunning: boolean;
}

/**
 * From its construction until `close` it renews the node's own records, and those of the repositories that were used
 * last. It sends those of repositories at a bounded rate, however many there are.
 */
export class Announcer {
  private readonly own: Announcement[];
  private readonly repositories = new LRUCache<string, Announcement>({ max: MAX_REPOSITORIES });
  private readonly timer = setInterval(() => this.check(), CHECK_MS);
  private allowance = BURST;
  private running = 0;
  private changes = 0;
  private peersAtLastRound = 0;
  private quietChecks = 0;
  private waitedChecks = 0;

  constructor(
    ownTopics: string[],
    private readonly dht: Pick<Dht, 'tableSize' | 'isJoining' | 'provide'>,
  ) {
    this.own = ownTopics.map((topic) => ({ topic, due: Infinity, used: Infinity, isRunning: false }));
  }

  /** Whether every record that is due has been sent. */
  get isSettled(): boolean {
    const all = [...this.own, ...this.repositories.values()];
    const isBusy = this.running > 0 || this.dht.isJoining || this.hasTableChanged;
    return !isBusy && this.peersAtLastRound > 0 && all.every(({ due }) => due > Date.now());
  }

  /** `topicOf` is called only for a name that is new. */
  use(name: string, topicOf: (name: string) => string): void {
    const known = this.repositories.get(name);
    if (known) known.used = Date.now();
    else this.repositories.set(name, { topic: topicOf(name), due: 0, used: Date.now(), isRunning: false });
  }

  /** The records that peers hold stay until they expire. */
  withdraw(name: string): void {
    this.repositories.delete(name);
  }

  /** Notes that a peer has entered or left the routing table. */
  tableChanged(): void {
    this.changes++;
    this.quietChecks = 0;
  }

  close(): void {
    clearInterval(this.timer);
  }

  private get hasTableChanged(): boolean {
    return this.changes > CHANGED_SHARE * this.peersAtLastRound;
  }

  private check(): void {
    const { tableSize, isJoining } = this.dht;
    this.allowance = Math.min(BURST, this.allowance + CHECK_MS / GAP_MS);
    this.quietChecks++;
    if (tableSize === 0) return;
    if (this.hasTableChanged) {
      // While nodes come or go, records would soon have to be put yet again. A large federation takes longer to settle.
      const isQuiet = this.quietChecks >= QUIET_CHECKS + tableSize / 8 && !isJoining && this.running === 0;
      if (!isQuiet && ++this.waitedChecks < MAX_WAITED_CHECKS) return;
      this.changes = this.waitedChecks = 0;
      this.peersAtLastRound = tableSize;
      for (const one of [...this.own, ...this.repositories.values()]) one.due = Math.min(one.due, Date.now());
    }
    this.sendDue();
  }

  private sendDue(): void {
    const now = Date.now();
    const isDue = ({ due, isRunning }: Announcement): boolean => due <= now && !isRunning;
    for (const one of this.own.filter(isDue)) void this.send(one);
    for (const [name, { used }] of [...this.repositories]) if (now - used > IDLE_MS) this.withdraw(name);
    // The sort is stable, so among new names the one that was used last goes first.
    for (const one of [...this.repositories.values()].filter(isDue).sort((a, b) => a.due - b.due)) {
      if (this.allowance < 1 || this.running >= MAX_RUNNING) break;
      this.allowance--;
      void this.send(one);
    }
  }

  private async send(one: Announcement): Promise<void> {
    one.isRunning = true;
    one.due = Date.now() + RENEW_MS;
    this.running++;
    await this.dht.provide(one.topic).catch(() => (one.due = Math.min(one.due, Date.now() + RETRY_MS)));
    this.running--;
    one.isRunning = false;
  }
}
