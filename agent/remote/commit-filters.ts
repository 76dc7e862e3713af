import { BloomFilter } from '../../shared/bloom-filter.ts';
import { fromHex, type ObjectId } from '../../shared/git/object-id.ts';
import type { wire } from '../../shared/rpc/messages.ts';

/** Each push adds a filter, and each filter adds false positives. The node's own set stays small. */
const CROWDED = 64;
/** A set that is larger than this is done without. */
const MAX_FILTERS = 4096;
const MAX_BYTES = 64 * 1024 * 1024;

/** Bloom filters that together cover the commits of a repository in the cluster. */
export class CommitFilters {
  /** Absent until a complete set has come. */
  private held: { version: number; filter: BloomFilter }[] | undefined;
  private cursor = { epoch: '', version: 0 };
  private limit = CROWDED;

  get known(): boolean {
    return this.held !== undefined;
  }

  get count(): number {
    return this.held?.length ?? 0;
  }

  get bytes(): number {
    return this.held?.reduce((sum, { filter }) => sum + filter.bits.length, 0) ?? 0;
  }

  /** Whether it is time to ask for a complete set again. */
  get crowded(): boolean {
    return this.count > this.limit;
  }

  /** Takes in the last page of an answer. Answers to different calls may come in any order. */
  apply({ cursor, filters, filtersComplete }: wire.RefChanges.$Properties): void {
    const [epoch, version] = [cursor?.epoch ?? '', cursor?.version ?? 0];
    const held = epoch === this.cursor.epoch ? this.held : undefined;
    if (!filtersComplete && (!held || version <= this.cursor.version)) return;
    this.cursor = { epoch, version };
    const kept = held?.filter((entry) => !filtersComplete || entry.version > version) ?? [];
    try {
      // A copy, because a view would keep the whole message alive.
      const fresh = (filters ?? []).map(
        ({ bits, hashes }) => new BloomFilter(new Uint8Array(bits ?? []), hashes ?? 0),
      );
      this.held = [...kept, ...fresh.map((filter) => ({ version, filter }))];
      if (this.count > MAX_FILTERS || this.bytes > MAX_BYTES) this.held = undefined;
      if (filtersComplete) this.limit = Math.max(CROWDED, 2 * fresh.length);
    } catch {
      // Negotiation works without filters, but not with some of them.
      this.held = undefined;
    }
  }

  /** False only if the cluster lacked the commit when it last spoke. */
  mayHave(id: ObjectId): boolean {
    if (!this.held) return true;
    const raw = fromHex(id);
    return this.held.some(({ filter }) => filter.mayHave(raw));
  }
}
