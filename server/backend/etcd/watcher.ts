import { setTimeout as sleep } from 'node:timers/promises';
import type { IWatchResponse } from 'etcd3';
import type { EtcdMembers } from './members.ts';
import { Listeners } from '../listeners.ts';
import type { Listener, Watch } from '../metadata-store.ts';

const CHECK_MS = 1000;

export interface KeyRange {
  key: Buffer;
  range_end: Buffer;
}

/**
 * One stream of all changes under a prefix, shared by a store's watches. A stream can go silent without an
 * error, so it must keep proving that it has reached the cluster's revision. Whenever it may have missed
 * something, or the cluster cannot be read, every listener is called, and finds out by reading.
 */
export class EtcdWatcher {
  private readonly listeners = new Listeners();
  private readonly stopper = new AbortController();
  private running: Promise<void> | undefined;

  constructor(
    private readonly members: EtcdMembers,
    private readonly range: KeyRange,
  ) {}

  /** `key` leaves out the prefix. */
  async watch(key: string, changed: Listener): Promise<Watch> {
    this.running ??= this.revision().then(
      (revision) => void this.follow(revision),
      (error: unknown) => {
        this.running = undefined;
        throw error;
      },
    );
    await this.running;
    const remove = this.listeners.add(key, changed);
    return { close: () => Promise.resolve(remove()) };
  }

  close(): void {
    this.listeners.clear();
    this.stopper.abort();
  }

  private async follow(start: number): Promise<void> {
    for (let from: number | undefined = start; !this.stopper.signal.aborted;) {
      if (from !== undefined) await this.stream(from).catch(() => {});
      from = await this.revision().catch(() => this.pause().then(() => undefined));
      this.listeners.notifyAll();
    }
  }

  /** Reports the changes after `from`, until the stream fails or falls behind. */
  private async stream(from: number): Promise<void> {
    const stream = await this.members.write((client) => client.watchClient.watch());
    let reached = from;
    let broken = false;
    stream.on('error', () => (broken = true));
    stream.on('end', () => (broken = true));
    stream.on('data', ({ header, events, canceled, created }: IWatchResponse) => {
      broken ||= canceled;
      if (!created) reached = Math.max(reached, Number(events.at(-1)?.kv.mod_revision ?? header.revision));
      for (const { kv } of events) this.listeners.notify(kv.key.toString('utf8', this.range.key.length));
    });
    try {
      stream.write({ create_request: { ...this.range, start_revision: from + 1 } });
      for (let due = from; !broken && reached >= due && !this.stopper.signal.aborted; await this.pause()) {
        due = await this.revision();
        // Writes outside the prefix raise the revision and send no event.
        if (reached < due) stream.write({ progress_request: {} });
      }
    } finally {
      stream.cancel();
    }
  }

  private async revision(): Promise<number> {
    const { header } = await this.members.read((client, options) =>
      client.kv.range({ key: this.range.key, count_only: true }, options),
    );
    return Number(header.revision);
  }

  private pause(): Promise<void> {
    return sleep(CHECK_MS, undefined, { signal: this.stopper.signal }).catch(() => {});
  }
}
