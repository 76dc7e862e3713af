import type { ByteString } from '../bytes.ts';
import { DhtError } from '../errors.ts';

const KIND_MASK = 0o170000;

/** Steps through a tree's entries without allocating: `while (entry.next()) ...`. */
export class TreeCursor {
  mode = 0;
  nameStart = 0;
  /** The name ends one byte earlier, at its NUL. */
  idStart = 0;
  /** Where the next entry starts. It may be set to the start of any entry. */
  end = 0;

  constructor(
    readonly data: Buffer,
    private readonly idLength: number,
  ) {}

  next(): boolean {
    const { data } = this;
    let at = this.end;
    if (at === data.length) return false;
    let mode = 0;
    let byte = data[at++];
    do {
      if (!(byte >= 0x30 && byte <= 0x37) || mode > 0xffff) {
        throw new DhtError('malformed-object', 'an entry has a malformed mode');
      }
      mode = (mode << 3) | (byte & 7);
      byte = data[at++];
    } while (byte !== 0x20);
    this.mode = mode;
    this.nameStart = at;
    const last = data.length - this.idLength;
    while (at < last && data[at] !== 0) at++;
    if (at >= last) throw new DhtError('malformed-object', 'its last entry is cut short');
    this.idStart = at + 1;
    this.end = at + 1 + this.idLength;
    return true;
  }

  get name(): ByteString {
    return this.data.toString('latin1', this.nameStart, this.idStart - 1);
  }

  get isTree(): boolean {
    return (this.mode & KIND_MASK) === 0o040000;
  }

  /** A file or a symbolic link. An entry that is neither this nor a tree names a submodule's commit. */
  get isBlob(): boolean {
    const kind = this.mode & KIND_MASK;
    return kind === 0o100000 || kind === 0o120000;
  }
}
