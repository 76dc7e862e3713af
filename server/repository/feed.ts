import { EventEmitter, once } from 'node:events';
import type { Watch } from '../backend/metadata-store.ts';
import type { ManifestCell } from './manifest-cell.ts';
import type { Snapshot } from './snapshot.ts';

/** Tells subscribers of each new manifest. However many they are, they share one watch and one read. */
export class Feed {
  private readonly events = new EventEmitter().setMaxListeners(0);
  private subscribers = 0;
  private watch: Promise<Watch> | undefined;
  private changes = 0;
  private reading: Promise<Snapshot> | undefined;

  constructor(
    private readonly cell: ManifestCell,
    private readonly read: () => Promise<Snapshot>,
  ) {}

  /** The current snapshot, then later ones until `signal` aborts. A slow reader skips to the newest. */
  async *follow(signal: AbortSignal): AsyncGenerator<Snapshot> {
    this.subscribers++;
    try {
      await (this.watch ??= this.cell.watch(() => this.changed()));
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
    // Those who were waiting have the read by now, and keeping it would pin its indexes in memory.
    setImmediate(() => (this.reading = undefined));
  }

  private async unwatch(): Promise<void> {
    const { watch } = this;
    this.watch = this.reading = undefined;
    await (await watch)?.close();
  }
}
