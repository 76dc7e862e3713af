/**
 * The requests and jobs that are running on this node. The node reports them to its peers, so that no sweep deletes
 * the stored files that they read or have written. Work holds a pin from its first read until it ends.
 */
export class Pins {
  private readonly held = new Set<{ repository: { knownId?: string }; sweepEpoch: number }>();

  /** `sweepEpoch` is that of the manifest from which the work starts. Returns a function that releases the pin. */
  hold(repository: { knownId?: string }, sweepEpoch: number): () => void {
    const pin = { repository, sweepEpoch };
    this.held.add(pin);
    return () => void this.held.delete(pin);
  }

  /** The earliest sweep epoch from which running work started, by repository id. */
  get earliest(): Record<string, number> {
    const earliest: Record<string, number> = {};
    for (const { repository, sweepEpoch } of this.held) {
      const id = repository.knownId;
      if (id !== undefined) earliest[id] = Math.min(earliest[id] ?? sweepEpoch, sweepEpoch);
    }
    return earliest;
  }
}
