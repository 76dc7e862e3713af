import { BloomFilter } from '../../shared/bloom-filter.ts';
import { fromHex, type ObjectId } from '../../shared/git/object.ts';
import type { wire } from '../../shared/rpc/messages.ts';

/**
 * Each push adds a filter, and each filter adds false positives. The node's own set stays small, as it merges packs.
 */
const MIN_COMPACTION_COUNT = 64;
/** The agent negotiates without filters rather than hold a larger set than this. */
const MAX_FILTERS = 4096;
const MAX_BYTES = 64 * 1024 * 1024;

/** The Bloom filters of a repository's commits in the cluster: first a complete set, then one for each new pack. */
export class CommitFilters {
  /** Absent until a complete set has arrived. */
  private entries: { version: number; filter: BloomFilter }[] | undefined;
  private cursor = { epoch: '', version: 0 };
  private compactionCount = MIN_COMPACTION_COUNT;

  get known(): boolean {
    return this.entries !== undefined;
  }

  get count(): number {
    return this.entries?.length ?? 0;
  }

  get bytes(): number {
    return this.entries?.reduce((sum, { filter }) => sum + filter.bits.length, 0) ?? 0;
  }

  /** Whether it is time to ask for a complete set again. */
  get needsCompaction(): boolean {
    return this.count > this.compactionCount;
  }

  /** Applies the last page of an answer. Answers to different calls may arrive in any order. */
  apply({ cursor, filters, filtersComplete }: wire.RefChanges.$Properties): void {
    const [epoch, version] = [cursor?.epoch ?? '', cursor?.version ?? 0];
    const entries = epoch === this.cursor.epoch ? this.entries : undefined;
    if (!filtersComplete && (!entries || version <= this.cursor.version)) return;
    this.cursor = { epoch, version };
    const kept = entries?.filter((entry) => !filtersComplete || entry.version > version) ?? [];
    try {
      // The bits are copied, because a view would keep the whole message alive.
      const fresh = (filters ?? []).map(
        ({ bits, hashes }) => new BloomFilter(new Uint8Array(bits ?? []), hashes ?? 0),
      );
      this.entries = [...kept, ...fresh.map((filter) => ({ version, filter }))];
      if (this.count > MAX_FILTERS || this.bytes > MAX_BYTES) this.entries = undefined;
      if (filtersComplete) this.compactionCount = Math.max(MIN_COMPACTION_COUNT, 2 * fresh.length);
    } catch {
      // Negotiation works without filters, but not with an incomplete set.
      this.entries = undefined;
    }
  }

  /** Returns false only if the cluster lacked the commit at the time of its last answer. */
  mayHave(id: ObjectId): boolean {
    if (!this.entries) return true;
    const raw = fromHex(id);
    return this.entries.some(({ filter }) => filter.mayHave(raw));
  }
}
