import { setTimeout as sleep } from 'node:timers/promises';
import { asBuffer } from '../../../shared/bytes.ts';
import type { etcdserverpb as pb } from '../../../shared/generated/etcd.js';
import { Listeners, type Listener, type Watch } from '../metadata-store.ts';
import { RANGE } from './connection.ts';
import type { EtcdMembers } from './members.ts';

const CHECK_MS = 1000;

/**
 * One stream of all changes under a prefix, shared by a store's watches. It runs from the first watch until `close`.
 * A stream can stall without an error, so it is replaced unless it keeps up with the cluster's revision. Whenever a
 * change may have been missed, as after a compaction, or the cluster cannot be read, every listener is called.
 */
export class EtcdWatcher {
  private readonly listeners = new Listeners();
  private readonly aborter = new AbortController();
  private started: Promise<void> | undefined;

  constructor(
    private readonly members: EtcdMembers,
    private readonly range: { key: Buffer; rangeEnd: Buffer },
  ) {}

  /** `key` leaves out the prefix. */
  async watch(key: string, changed: Listener): Promise<Watch> {
    this.started ??= this.revision().then(
      (revision) => void this.run(revision),
      (error: unknown) => {
        this.started = undefined;
        throw error;
      },
    );
    await this.started;
    const remove = this.listeners.add(key, changed);
    return { close: () => Promise.resolve(remove()) };
  }

  close(): void {
    this.listeners.clear();
    this.aborter.abort();
  }

  private async run(from: number | undefined): Promise<void> {
    while (!this.aborter.signal.aborted) {
      if (from !== undefined) await this.stream(from).catch(() => {});
      from = await this.revision().catch(() => this.pause().then(() => undefined));
      this.listeners.notifyAll();
    }
  }

  /** Reports the changes after the revision `from`, until the stream fails or falls behind. */
  private async stream(from: number): Promise<void> {
    const stream = await this.members.once((member) => member.openWatch());
    let reached = from;
    let broken = false;
    stream.on('error', () => (broken = true));
    stream.on('end', () => (broken = true));
    stream.on('data', ({ header, events, canceled, created }: pb.WatchResponse) => {
      broken ||= canceled;
      if (!created) reached = Math.max(reached, events.at(-1)?.kv.modRevision ?? header.revision);
      for (const { kv } of events)
        this.listeners.notify(asBuffer(kv.key).toString('utf8', this.range.key.length));
    });
    try {
      stream.write({ createRequest: { ...this.range, startRevision: from + 1 } });
      for (let expected = from; !broken && reached >= expected && !this.aborter.signal.aborted;) {
        expected = await this.revision();
        // Writes outside the prefix raise the revision and send no event.
        if (reached < expected) stream.write({ progressRequest: {} });
        await this.pause();
      }
    } finally {
      stream.cancel();
    }
  }

  private async revision(): Promise<number> {
    const { header } = await this.members.call(RANGE, { key: this.range.key, countOnly: true });
    return header.revision;
  }

  private pause(): Promise<void> {
    return sleep(CHECK_MS, undefined, { signal: this.aborter.signal }).catch(() => {});
  }
}
