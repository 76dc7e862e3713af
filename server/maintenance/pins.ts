import type { Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';

/** The work that is running on this node, so that no sweep deletes the blobs that it reads or has put. */
export class Pins {
  private readonly held = new Set<{ repository: Repository; sweep: number }>();

  /** `sweep` is that of the manifest from which the work starts. Returns what ends the pin. */
  hold(repository: Repository, sweep: number): () => void {
    const pin = { repository, sweep };
    this.held.add(pin);
    return () => void this.held.delete(pin);
  }

  async during<T>(repository: Repository, { manifest }: Snapshot, work: () => Promise<T>): Promise<T> {
    const release = this.hold(repository, manifest.sweep);
    return work().finally(release);
  }

  /** By repository id, the earliest sweep from which running work started. */
  get earliest(): Record<string, number> {
    const earliest: Record<string, number> = {};
    for (const { repository, sweep } of this.held) {
      const id = repository.knownId;
      if (id !== undefined) earliest[id] = Math.min(earliest[id] ?? sweep, sweep);
    }
    return earliest;
  }
}
