// Arrays of numbers for work whose size follows a repository's. They take bounded memory, and the rest goes to a file.

const PAGE_SHIFT = 10;
const PAGE_WORDS = 1 << PAGE_SHIFT;
const PAGE_BYTES = PAGE_WORDS * 4;
const FIRST_FRAMES = 4;
const ABSENT = -1;

/** Holds the pages for which there is no room in memory. */
export interface SpillFile {
  write(page: Uint8Array, offset: number): void;
  read(page: Uint8Array, offset: number): void;
}

/** Where a column's pages are. */
class PageTable {
  /** For each page, its first word in the memory, or ABSENT. */
  starts = new Int32Array(4).fill(ABSENT);
  /** For each page that was ever evicted with changes, its offset in the spill file. */
  readonly spilled: number[] = [];

  /** `fill` is the word of which a new page consists. */
  constructor(readonly fill: number) {}
}

/**
 * The memory of a group of columns, in frames of one page each. When it is full, the page that was loaded first makes
 * room for the next.
 */
export class ColumnMemory {
  words: Int32Array;
  doubles: Float64Array;
  /** Whether each frame has changed since it was loaded. */
  changed: Uint8Array;
  private readonly maxFrames: number;
  private readonly owners: PageTable[] = [];
  private readonly pages: number[] = [];
  private nextVictim = 0;
  private spilledBytes = 0;

  /** `room` is memory that the caller lends, or how many bytes may be allocated. Without it there is no bound. */
  constructor(private readonly bound?: { room: Uint8Array | number; spill: SpillFile }) {
    const room = bound?.room ?? Infinity;
    const lent = typeof room === 'number' ? new Uint8Array(0) : room;
    this.maxFrames = Math.max(
      FIRST_FRAMES,
      Math.floor((typeof room === 'number' ? room : room.length) / PAGE_BYTES),
    );
    this.words = new Int32Array(lent.buffer, lent.byteOffset, lent.length >>> 2);
    this.doubles = new Float64Array(lent.buffer, lent.byteOffset, lent.length >>> 3);
    this.changed = new Uint8Array(lent.length / PAGE_BYTES);
  }

  /** Loads an absent page, and returns its first word. This may replace the arrays, and evict any other page. */
  load(table: PageTable, page: number): number {
    if (page >= table.starts.length) {
      const starts = new Int32Array(2 * page).fill(ABSENT);
      starts.set(table.starts);
      table.starts = starts;
    }
    const frame = this.owners.length < this.maxFrames ? this.newFrame() : this.evict();
    const start = frame * PAGE_WORDS;
    const offset = table.spilled.at(page);
    if (offset === undefined) this.words.fill(table.fill, start, start + PAGE_WORDS);
    else this.bound!.spill.read(this.bytesOf(frame), offset);
    this.owners[frame] = table;
    this.pages[frame] = page;
    this.changed[frame] = 0;
    return (table.starts[page] = start);
  }

  /** Takes the frames from its columns, which are not used again, and keeps them for later ones. */
  clear(): void {
    for (const [frame, table] of this.owners.entries()) table.starts[this.pages[frame]] = ABSENT;
    this.owners.length = 0;
  }

  private newFrame(): number {
    const frame = this.owners.length;
    if (frame < this.changed.length) return frame;
    const frames = Math.min(this.maxFrames, Math.max(FIRST_FRAMES, 4 * frame));
    const [words, changed] = [new Int32Array(frames * PAGE_WORDS), new Uint8Array(frames)];
    words.set(this.words);
    changed.set(this.changed);
    [this.words, this.doubles, this.changed] = [words, new Float64Array(words.buffer), changed];
    return frame;
  }

  private evict(): number {
    const frame = this.nextVictim;
    const [table, page] = [this.owners[frame], this.pages[frame]];
    if (this.changed[frame]) {
      table.spilled[page] ??= (this.spilledBytes += PAGE_BYTES) - PAGE_BYTES;
      this.bound!.spill.write(this.bytesOf(frame), table.spilled[page]);
    }
    table.starts[page] = ABSENT;
    this.nextVictim = (frame + 1) % this.maxFrames;
    return frame;
  }

  private bytesOf(frame: number): Uint8Array {
    return new Uint8Array(this.words.buffer, this.words.byteOffset + frame * PAGE_BYTES, PAGE_BYTES);
  }
}

/** Memories that have been used before. Even a tiny piece of work takes a page for each of its columns. */
const spareMemories: ColumnMemory[] = [];
const MAX_SPARE_BYTES = 64 * PAGE_BYTES;

/** Lends `work` a memory without a bound. The caller limits how many run at once, since as many memories are kept. */
export async function withSpareMemory<T>(work: (memory: ColumnMemory) => Promise<T>): Promise<T> {
  const memory = spareMemories.pop() ?? new ColumnMemory();
  try {
    return await work(memory);
  } finally {
    memory.clear();
    if (memory.words.byteLength <= MAX_SPARE_BYTES) spareMemories.push(memory);
  }
}

/** An array of signed 32-bit integers. Any index may be read or set, and one that was never set holds `fill`. */
export class Column {
  /** How many items `push` has added. */
  length = 0;
  private readonly table: PageTable;

  constructor(
    private readonly memory: ColumnMemory,
    fill = 0,
  ) {
    this.table = new PageTable(fill);
  }

  get(index: number): number {
    const place = placeOf(this.memory, this.table, index);
    return this.memory.words[place];
  }

  set(index: number, value: number): void {
    const { memory } = this;
    const place = placeOf(memory, this.table, index);
    memory.words[place] = value;
    memory.changed[place >>> PAGE_SHIFT] = 1;
  }

  /** Returns the new item's index. */
  push(value: number): number {
    this.set(this.length, value);
    return this.length++;
  }
}

/** Like `Column`, for sizes, offsets and times, which need more than 32 bits. An item that was never set is 0. */
export class WideColumn {
  length = 0;
  private readonly table = new PageTable(0);

  constructor(private readonly memory: ColumnMemory) {}

  get(index: number): number {
    const place = placeOf(this.memory, this.table, 2 * index);
    return this.memory.doubles[place >>> 1];
  }

  set(index: number, value: number): void {
    const { memory } = this;
    const place = placeOf(memory, this.table, 2 * index);
    memory.doubles[place >>> 1] = value;
    memory.changed[place >>> PAGE_SHIFT] = 1;
  }

  push(value: number): number {
    this.set(this.length, value);
    return this.length++;
  }
}

function placeOf(memory: ColumnMemory, table: PageTable, word: number): number {
  const page = word >>> PAGE_SHIFT;
  const start = page < table.starts.length ? table.starts[page] : ABSENT;
  return (start === ABSENT ? memory.load(table, page) : start) + (word & (PAGE_WORDS - 1));
}

/** The index of `value` in an ascending column, or -1. It starts at the end, so a recent value is found soonest. */
export function findFromEnd(column: Column | WideColumn, value: number): number {
  let high = column.length - 1;
  let low = high;
  for (let step = 1; low > 0 && column.get(low) > value; step *= 4) {
    high = low - 1;
    low = Math.max(0, low - step);
  }
  while (low < high) {
    const middle = (low + high + 1) >>> 1;
    if (column.get(middle) <= value) low = middle;
    else high = middle - 1;
  }
  return low >= 0 && column.get(low) === value ? low : -1;
}
