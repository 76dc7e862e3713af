import type { stored } from '../backend/records.ts';
import { PAGE_BYTES, PAGE_WORDS } from './page-cache.ts';
import { DIGEST_BYTES, pageDigest, PAGES_PER_FILE } from './pages.ts';
import { namedFile, type NamedFile } from './stored-files.ts';

/** An array of up to this many words stays in its record, so that a small push stores one file for its index. */
const MAX_INLINE_WORDS = 16 * PAGE_WORDS;
const FILE_WORDS = PAGES_PER_FILE * PAGE_WORDS;

/** Writes the array that `Pages` reads. Add the words in order, call `flush` whenever it `isFull`, and then `finish`. */
export class PageWriter {
  private words = new Int32Array(256);
  private buffered = 0;
  private total = 0;
  private readonly files: stored.PageFile.$Properties[] = [];

  /** Without `put`, the whole array stays in its record. */
  constructor(private readonly put?: (file: NamedFile) => Promise<void>) {}

  get isFull(): boolean {
    return this.buffered >= FILE_WORDS && this.put !== undefined;
  }

  add(word: number): void {
    if (this.buffered === this.words.length) {
      const words = new Int32Array(2 * this.buffered);
      words.set(this.words);
      this.words = words;
    }
    this.words[this.buffered++] = word;
    this.total++;
  }

  /** The length of `bytes` is a multiple of four. */
  addBytes(bytes: Buffer): void {
    for (let at = 0; at < bytes.length; at += 4) this.add(bytes.readInt32LE(at));
  }

  async flush(): Promise<void> {
    while (this.isFull) await this.storeFile();
  }

  async finish(): Promise<stored.Pages.$Properties> {
    const { total: words, files } = this;
    if (!this.put || words <= MAX_INLINE_WORDS)
      return { words, inline: new Uint8Array(this.words.buffer, 0, 4 * words) };
    while (this.buffered > 0) await this.storeFile();
    return { words, files };
  }

  private async storeFile(): Promise<void> {
    const count = Math.min(FILE_WORDS, this.buffered);
    const pages = Math.ceil(count / PAGE_WORDS);
    const bytes = Buffer.alloc((1 + pages) * PAGE_BYTES);
    const page = (number: number): Buffer => bytes.subarray(number * PAGE_BYTES, (number + 1) * PAGE_BYTES);
    bytes.set(new Uint8Array(this.words.buffer, 0, 4 * count), PAGE_BYTES);
    for (let number = 0; number < pages; number++)
      pageDigest(page(1 + number)).copy(bytes, number * DIGEST_BYTES);
    this.words.copyWithin(0, count, this.buffered);
    this.buffered -= count;
    const file = namedFile('pages', bytes);
    this.files.push({ name: file.name, digest: pageDigest(page(0)) });
    await this.put!(file);
  }
}
