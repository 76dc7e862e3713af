// What the services of the read API have in common.
import type { Read } from '../../browse/read.ts';

/** A page ends early once its messages, paths or patches have this many bytes. */
const MAX_PAGE_BYTES = 4 * 2 ** 20;
/** Roughly what an item of a page takes beside those. */
const ITEM_BYTES = 300;
/** A front end copies a page's text as it encodes it. */
const COPIES = 3;

/** A request whose revisions have been resolved. The rest of the work is left to `load`, for a client may have its result already. */
export interface Answer<T> {
  /** Answers of one operation with the same identity have the same content. */
  identity: readonly (string | number | boolean | undefined)[];
  /** The request names its objects by full ids, so it will always get this answer. */
  isFixed: boolean;
  load(): Promise<T>;
}

export interface PageQuery {
  limit: number;
  /** The `next` of the page before. It replaces the request's revisions. */
  page?: string;
}

/** Collects the items of a page, and counts their memory. */
export class Page<T> {
  readonly items: T[] = [];
  private bytes = 0;

  constructor(
    private readonly read: Read,
    private readonly limit: number,
  ) {}

  get isFull(): boolean {
    return this.items.length >= this.limit || this.bytes >= MAX_PAGE_BYTES;
  }

  add(item: T, textBytes: number): void {
    this.items.push(item);
    this.bytes += textBytes;
    this.read.hold(COPIES * (textBytes + ITEM_BYTES));
  }
}
