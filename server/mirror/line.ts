import type { ByteReader } from '../../shared/byte-reader.ts';

/** An upstream that sends nothing for this long is given up. Git sends keepalives while it packs. */
export const SILENCE_MS = 120_000;

/** One conversation with an upstream's `git-upload-pack`, in protocol version 0. It ends with its signal. */
export interface Line {
  advertisement: ByteReader;
  request(body: Buffer): Promise<ByteReader>;
  /** Ends it, and gives what the other side said of a failure, or nothing. */
  complaint(): Promise<string>;
}
