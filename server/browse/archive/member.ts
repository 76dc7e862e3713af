// What the writers of tar and zip have in common.
import type { ByteString } from '../../../shared/bytes.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import { PIECE_BYTES, type Content } from '../content.ts';
import type { TreeEntry } from '../trees.ts';

/** A file, a symbolic link or a folder of an archive. It is valid until the next one is asked for. */
export interface Member extends TreeEntry {
  /** With the archive's prefix. That of a folder or a submodule ends in a slash. */
  path: ByteString;
  /** A folder and a submodule have none. */
  content?: Content;
  /** What its `diff` attribute says, if it is set or unset. */
  isText?: boolean;
}

export interface ArchiveHeader {
  commit: ObjectId | undefined;
  /** Every member's time of modification, in Unix seconds. */
  time: number;
}

/** Gathers small writes into pieces that are worth sending. */
export class Batch {
  /** How many bytes have ever been added. */
  offset = 0;
  private parts: Buffer[] = [];
  private taken = 0;

  add(...parts: Buffer[]): void {
    for (const part of parts) this.offset += part.length;
    this.parts.push(...parts);
  }

  get isFull(): boolean {
    return this.offset - this.taken >= PIECE_BYTES;
  }

  take(): Buffer {
    const { parts } = this;
    this.parts = [];
    this.taken = this.offset;
    return parts.length === 1 ? parts[0] : Buffer.concat(parts);
  }
}
