// What the transports to an upstream, HTTP and a child process, have in common.
import { shown, type ByteReader, type ByteString } from '../../shared/bytes.ts';
import { hashAlgorithm, type HashAlgorithm } from '../../shared/git/object.ts';
import { FLUSH, readSection } from '../../shared/protocol/pkt-line.ts';

/** An upstream that sends nothing for this long is given up. Git sends keepalives while it packs. */
export const IDLE_TIMEOUT_MS = 120_000;
const MAX_LISTING_MIB = 256;

export interface RefListing {
  capabilities: string[];
  /** The ids have not been checked. */
  refs: { ref: ByteString; oid: string }[];
}

/** One conversation with an upstream's `git-upload-pack`: `listRefs`, then at most one `request`, then `close`. */
export interface UpstreamTransport {
  listRefs(): Promise<RefListing>;
  /** Sends a request in protocol version 0, and returns the response. */
  request(body: Buffer): Promise<ByteReader>;
  /** After a failure, returns the end of what git or ssh wrote to standard error. */
  stderr?(): Promise<string>;
  close(): void;
}

/** Reads lines up to a flush packet. It refuses a list that ends early, for a mirror would delete the missing refs. */
export async function readListing(input: ByteReader): Promise<ByteString[]> {
  const { lines, end } = await readSection(input, (bytes) => {
    if (bytes > MAX_LISTING_MIB * 2 ** 20) throw new Error(`its list of refs exceeds ${MAX_LISTING_MIB} MiB`);
  });
  const error = lines.find((line) => line.startsWith('ERR '));
  if (error) throw new Error(shown(error.slice(4, 300)));
  if (end !== FLUSH) throw new Error('its list of refs is cut short');
  return lines;
}

/** Protocol version 2 gives each capability a line. Version 0 lists them after the first ref. */
export function capabilitiesOf(advertisement: ByteString[]): string[] {
  const [first = ''] = advertisement;
  return first === 'version 2' ? advertisement : (first.split('\0').at(1)?.split(' ') ?? []);
}

/** The rest of the first of `words` that begins with `start`. */
export function valueOf(words: string[], start: string): string | undefined {
  return words.find((each) => each.startsWith(start))?.slice(start.length);
}

export function hashOf(capabilities: string[]): HashAlgorithm {
  return hashAlgorithm(valueOf(capabilities, 'object-format=') ?? 'sha1');
}

/** Parses the lines of an advertisement in version 0, or of an answer to `ls-refs`. */
export function refsOf(lines: ByteString[]): RefListing['refs'] {
  return lines.map((line) => line.split(/[ \0]/, 2)).map(([oid, ref = '']) => ({ ref, oid }));
}
