import { TimeSlice } from '../../../shared/async/time-slice.ts';
import { digest, SHA1, type HashAlgorithm } from '../../../shared/git/object.ts';
import { encodePackHeader } from '../../../shared/pack/entry.ts';
import { PackScanner, type PackListener, type ScannedEntry } from '../../../shared/pack/scanner.ts';
import { Random } from '../../support/random.ts';

/** A pack of entries that are each given as a header and deflated data. */
export function packOf(...entries: Uint8Array[][]) {
  const body = Buffer.concat([encodePackHeader(entries.length), ...entries.flat()]);
  return Buffer.concat([body, digest(SHA1, body)]);
}

/** Scans `pack` as it arrives in random pieces of at most `slice` bytes. */
export async function scan(
  pack: Buffer,
  slice = 65_536,
  hash: HashAlgorithm = SHA1,
  overrides: Partial<PackListener> = {},
) {
  const entries: ScannedEntry[] = [];
  const batches: Buffer[] = [];
  const listener = {
    begin() {},
    header() {},
    entry: (entry: ScannedEntry) => void entries.push(entry),
    bytes: (bytes: Buffer) => void batches.push(bytes),
    ...overrides,
  };
  await new PackScanner(new Random(slice).slices(pack, slice), hash, listener, new TimeSlice()).run();
  return { entries, bytes: Buffer.concat(batches) };
}
