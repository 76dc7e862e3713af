import { EventEmitter, once } from 'node:events';
import type { Watch } from '../backend/metadata-store.ts';
import type { ManifestStore } from './manifest-store.ts';
import type { Snapshot } from './snapshot.ts';

/**
 * Notifies a repository's subscribers of each new manifest. They share one read for each change, and one watch, which
 * opens with the first subscriber and closes with the last.
 */
export class ManifestFeed {
  private readonly events = new EventEmitter().setMaxListeners(0);
  private subscribers = 0;
  private watch: Promise<Watch> | undefined;
  private changes = 0;
  private reading: Promise<Snapshot> | undefined;

  constructor(
    private readonly manifests: ManifestStore,
    private readonly read: () => Promise<Snapshot>,
  ) {}

  /** Yields the current snapshot, then later ones until `signal` aborts. A slow reader skips to the newest. */
  async *follow(signal: AbortSignal): AsyncGenerator<Snapshot> {
    this.subscribers++;
    try {
      await (this.watch ??= this.manifests.watch(() => this.changed()));
      for (let revision = 0; ;) {
        const seen = this.changes;
        const snapshot = await (revision === 0 ? this.read() : (this.reading ??= this.read()));
        if (snapshot.revision > revision) {
          revision = snapshot.revision;
          yield snapshot;
        }
        if (this.changes === seen) await once(this.events, 'change', { signal });
      }
    } finally {
      if (--this.subscribers === 0) await this.unwatch();
    }
  }

  private changed(): void {
    this.changes++;
    this.reading = undefined;
    this.events.emit('change');
    // By then every waiting subscriber has the read, and keeping it would hold its indexes in memory.
    setImmediate(() => (this.reading = undefined));
  }

  private async unwatch(): Promise<void> {
    const { watch } = this;
    this.watch = this.reading = undefined;
    await (await watch)?.close();
  }
}
