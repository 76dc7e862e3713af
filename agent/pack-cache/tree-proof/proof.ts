import { LRUCache } from 'lru-cache';
import type { ByteSource } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { checkHeader } from '../../../shared/git/commit.ts';
import { LinkScanner } from '../../../shared/git/link-scanner.ts';
import { BLOB, TREE, type ObjectType } from '../../../shared/git/object.ts';
import { checkTree } from '../../../shared/git/tree-check.ts';
import { applyDelta } from '../../../shared/pack/delta.ts';
import {
  decodeEntryHeader,
  decodePackHeader,
  isWhole,
  MAX_ENTRY_HEADER_BYTES,
  OFS_DELTA,
  PACK_HEADER_BYTES,
  type EntryHeader,
} from '../../../shared/pack/entry.ts';
import { inflatePrefix, likelyDeflatedBytes, type Inflated } from '../../../shared/pack/inflate.ts';

const MAX_OBJECT_BYTES = 64 * 1024 * 1024;
const BASE_CACHE_BYTES = 32 * 1024 * 1024;
const CACHE_ENTRY_BYTES = 256;
const NEWLINE = 0x0a;

interface Resolved {
  type: ObjectType;
  data: Buffer;
}

const cannotCheck = (reason: string): DhtError => new DhtError('unsupported-request', reason);

/**
 * Checks that a pack has no unsafe tree, without inflating its blobs. That works for a pack as a node stores it:
 * blobs last, and only offset deltas. It throws for any other pack, as it does for an unsafe one. Its result holds
 * only if git accepts the pack too. Call `advance` whenever the pack has grown, and `conclude` at the end.
 */
export class TreeChecker {
  /** Every entry before this offset has been checked. */
  private offset = PACK_HEADER_BYTES;
  private entries = 0;
  private readonly scanner: LinkScanner;
  /** Delta bases, by offset. */
  private readonly bases: LRUCache<number, Resolved>;

  constructor(
    private readonly pack: ByteSource,
    private readonly idLength: number,
    cacheBytes = BASE_CACHE_BYTES,
  ) {
    this.scanner = new LinkScanner(idLength, checkTree);
    this.bases = new LRUCache({
      maxSize: cacheBytes,
      sizeCalculation: ({ data }) => data.length + CACHE_ENTRY_BYTES,
    });
  }

  /** Checks the entries that have arrived, up to the first blob. */
  advance(complete = false): void {
    const hasArrived = (bytes: number): boolean => complete || this.offset + bytes <= this.pack.length;
    if (!hasArrived(0)) return;
    const count = decodePackHeader(this.pack.subarray(0, PACK_HEADER_BYTES));
    for (; this.entries < count && hasArrived(MAX_ENTRY_HEADER_BYTES); this.entries++) {
      const { offset } = this;
      const header = this.headerAt(offset);
      if (header.kind === BLOB || !hasArrived(header.length + likelyDeflatedBytes(header.size))) return;
      const base = isWhole(header.kind) ? undefined : this.objectAt(baseOf(offset, header));
      const { data: inflated, consumed } = this.inflate(offset, header);
      const { type, data } = this.remember(offset, header, inflated, base);
      if (type === TREE) this.scanner.visitNew(data, () => {});
      else checkTerminatedHeader(data);
      this.offset += header.length + consumed;
    }
  }

  /** Checks the remaining entries, and that only blobs follow them. `offsets` are all those in git's index. */
  conclude(offsets: Iterable<number>): void {
    this.advance(true);
    for (const offset of offsets) {
      if (offset < this.offset) continue;
      const header = this.headerAt(offset);
      if (isWhole(header.kind) ? header.kind !== BLOB : baseOf(offset, header) < this.offset)
        throw cannotCheck('its blobs are not last');
    }
  }

  private objectAt(offset: number): Resolved {
    const chain: [number, EntryHeader][] = [];
    let object = this.bases.get(offset);
    for (let at = offset; !object; object = this.bases.get(at)) {
      const header = this.headerAt(at);
      chain.push([at, header]);
      if (isWhole(header.kind)) break;
      at = baseOf(at, header);
    }
    for (const [at, header] of chain.reverse())
      object = this.remember(at, header, this.inflate(at, header).data, object);
    return object!;
  }

  private remember(offset: number, { kind }: EntryHeader, inflated: Buffer, base?: Resolved): Resolved {
    const object = isWhole(kind)
      ? { type: kind, data: inflated }
      : { type: base!.type, data: applyDelta(base!.data, inflated, MAX_OBJECT_BYTES) };
    this.bases.set(offset, object);
    return object;
  }

  private headerAt(offset: number): EntryHeader {
    return decodeEntryHeader(this.readAt(offset, MAX_ENTRY_HEADER_BYTES), 0, this.idLength);
  }

  private inflate(offset: number, { length, size }: EntryHeader): Inflated {
    const inflated =
      size <= MAX_OBJECT_BYTES &&
      inflatePrefix(this.readAt(offset + length, likelyDeflatedBytes(size)), size);
    if (!inflated) throw cannotCheck('an entry is unusually long');
    return inflated;
  }

  private readAt(start: number, bytes: number): Buffer {
    return this.pack.subarray(start, Math.min(this.pack.length, start + bytes));
  }
}

/** Refuses a commit or tag header that has a NUL or no end, as git's fsck does however it is configured. */
function checkTerminatedHeader(data: Buffer): void {
  checkHeader(data);
  if (data.at(-1) !== NEWLINE && !data.includes('\n\n')) throw cannotCheck('a header has no end');
}

function baseOf(offset: number, { kind, distance }: EntryHeader): number {
  if (kind !== OFS_DELTA || distance === 0 || offset - distance < PACK_HEADER_BYTES)
    throw cannotCheck('a delta is not at an offset from its base');
  return offset - distance;
}
