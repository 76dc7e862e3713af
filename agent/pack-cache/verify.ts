import { createHash } from 'node:crypto';
import { open } from 'node:fs/promises';
import { toHex } from '../../shared/git/object-id.ts';
import { hashOf, type PackFacts } from './listing.ts';

const READ_BYTES = 1024 * 1024;

/** Whether a pack and its index are, byte for byte, what git once wrote for this pack. */
export async function isIntact(
  files: { pack: string; idx: string },
  facts: PackFacts,
  signal: AbortSignal,
): Promise<boolean> {
  const [pack, index] = await Promise.all([
    checkedEnd(files.pack, facts, signal),
    checkedEnd(files.idx, facts, signal),
  ]);
  // An index ends with its pack's checksum, then its own.
  return Boolean(pack?.endsWith(facts.checksum) && index?.startsWith(facts.checksum));
}

/** The last two hashes' worth of a file, in hex, if it ends with the hash of all before that. */
async function checkedEnd(path: string, facts: PackFacts, signal: AbortSignal): Promise<string | undefined> {
  const { name, length } = hashOf(facts);
  const file = await open(path);
  try {
    const end = (await file.stat()).size - length;
    if (end < length) return undefined;
    const hash = createHash(name);
    const buffer = Buffer.allocUnsafe(READ_BYTES);
    for (let at = 0; at < end;) {
      signal.throwIfAborted();
      const { bytesRead } = await file.read(buffer, 0, Math.min(READ_BYTES, end - at), at);
      if (bytesRead === 0) return undefined;
      hash.update(buffer.subarray(0, bytesRead));
      at += bytesRead;
    }
    await file.read(buffer, 0, 2 * length, end - length);
    const last = toHex(buffer.subarray(0, 2 * length));
    return last.endsWith(hash.digest('hex')) ? last : undefined;
  } finally {
    await file.close();
  }
}
