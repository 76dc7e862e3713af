import type { ObjectType } from '../../../shared/git/object.ts';
import type { TimeSlice } from '../../../shared/async/time-slice.ts';
import { encodeDeltaHeader, encodeWholeHeader } from '../../../shared/pack/entry.ts';
import type { NamedFile } from '../../odb/stored-files.ts';
import { CHUNK_BYTES } from '../../odb/chunk.ts';
import { TYPE_ORDER } from '../../odb/pack-index.ts';
import type { stored } from '../../backend/records.ts';
import { ChunkWriter } from './chunk-writer.ts';
import { NONE, type EntryNumber, type PushedPack } from './pushed-pack.ts';

/** The order in which a pack is stored. */
export interface Layout {
  /** By ordinal. */
  entries: EntryNumber[];
  /** By entry; NONE for a duplicate, which is left out. */
  ordinals: Int32Array;
  /** Objects of each type, in TYPE_ORDER. */
  counts: number[];
}

export interface Cut {
  chunks: stored.ChunkRef.$Properties[];
  checksum: Buffer;
  deltas: number;
  /** The size of the pack as a file. */
  bytes: number;
}

/** Groups the entries by type and puts bases before deltas. Otherwise it keeps the sender's order. */
export function layOut(pack: PushedPack): Layout {
  const entries: EntryNumber[] = [];
  const ordinals = new Int32Array(pack.count).fill(NONE);
  const counts = TYPE_ORDER.map((type) => {
    const before = entries.length;
    for (let entry = 0; entry < pack.count; entry++) {
      if (pack.types[entry] !== type || pack.definitionOf(pack.idOf[entry]) !== entry) continue;
      const chain: EntryNumber[] = [];
      for (let next = entry; next !== NONE && ordinals[next] === NONE; next = pack.baseOf(next))
        chain.push(next);
      for (const next of chain.reverse()) ordinals[next] = entries.push(next) - 1;
    }
    return entries.length - before;
  });
  return { entries, ordinals, counts };
}

/** Stores a resolved pack as chunks. The deflated data is copied as it came. */
export async function cutPack(
  pack: PushedPack,
  { entries, ordinals }: Layout,
  io: { put(blob: NamedFile): Promise<void>; pace: TimeSlice },
): Promise<Cut> {
  const writer = new ChunkWriter(pack.hash, entries.length, (blob) => io.put(blob));
  const offsets = new Float64Array(entries.length);
  const isLarge = pack.spool.length > CHUNK_BYTES;
  let deltas = 0;
  for (const [ordinal, entry] of entries.entries()) {
    const type = pack.types[entry] as ObjectType;
    if (isLarge && type !== pack.types[entries[ordinal - 1]]) await writer.cut();
    offsets[ordinal] = writer.offset;
    const size = pack.sizes[entry];
    const start = pack.dataStarts[entry];
    const base = pack.baseOf(entry) === NONE ? undefined : ordinals[pack.baseOf(entry)];
    let header: Buffer;
    if (base !== undefined) header = encodeDeltaHeader(size, writer.offset - offsets[base]);
    else if (pack.thin.has(entry)) header = encodeDeltaHeader(size, pack.rawId(pack.baseIds[entry]));
    else header = encodeWholeHeader(type, size);
    if (pack.baseIds[entry] !== NONE) deltas++;
    const read = (from: number, to: number): Buffer => pack.spool.subarray(start + from, start + to);
    await writer.add({ header, dataLength: pack.ends[entry] - start, read, base });
    if (io.pace.due) await io.pace.yield();
  }
  const checksum = await writer.finish();
  return { chunks: writer.chunks, checksum, deltas, bytes: writer.offset + checksum.length };
}
