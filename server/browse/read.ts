import pLimit from 'p-limit';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { DhtError } from '../../shared/errors.ts';
import { checkLimit, MIB, type Limits } from '../limits.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { MemoryBudget } from '../worker/memory.ts';

/** A read that holds no more than this reserves nothing, like a small fetch. */
const UNRESERVED_BYTES = 256 * 1024;
/** Only a repository that was made to exhaust a server needs more. */
const MAX_HELD_BYTES = 256 * MIB;

/** A read that has paused this often is a long one. */
const PAUSES_OF_SHORT_READ = 8;
/** Long reads take turns, so that a pass of the event loop has one slice of theirs however many there are. */
const oneAtATime = pLimit(1);

export interface ReadResources {
  memory: MemoryBudget;
  limits: Limits;
}

/**
 * One request's reading of a snapshot, which runs on the event loop. Every loop has `if (read.due) await read.pause()`.
 * There other requests get their turn, a client's leaving is noticed, and the read waits for the memory that it holds.
 */
export class Read {
  private readonly slice: TimeSlice;
  private pauses = 0;
  private visited = 0;
  private held = 0;
  private reserved = 0;
  private releaseReservation: (() => void) | undefined;

  /** The `Read` lasts until `work` is done. */
  static async run<T>(
    resources: ReadResources,
    snapshot: Snapshot,
    signal: AbortSignal,
    work: (read: Read) => Promise<T>,
  ): Promise<T> {
    const read = new Read(resources, snapshot, await snapshot.objects(), signal);
    try {
      return await work(read);
    } finally {
      read.releaseReservation?.();
    }
  }

  private constructor(
    private readonly resources: ReadResources,
    readonly snapshot: Snapshot,
    readonly objects: ObjectDatabase,
    private readonly signal: AbortSignal,
  ) {
    this.slice = new TimeSlice(signal);
  }

  get due(): boolean {
    return this.slice.due || !this.isReservationRight;
  }

  async pause(): Promise<void> {
    if (!this.isReservationRight) {
      // To wait for more while keeping the old reservation could deadlock with another read.
      this.releaseReservation?.();
      this.releaseReservation = undefined;
      this.reserved = this.held > UNRESERVED_BYTES ? 1.5 * this.held : 0;
      if (this.reserved > 0)
        this.releaseReservation = await this.resources.memory.reserve(this.reserved, this.signal);
    }
    await (++this.pauses > PAUSES_OF_SHORT_READ ? oneAtATime(() => this.slice.yield()) : this.slice.yield());
  }

  /** Counts memory that the read is about to take. The next pause reserves it. */
  hold(bytes: number): void {
    this.held += bytes;
    if (this.held <= MAX_HELD_BYTES) return;
    throw new DhtError('too-large', `this read needs more than ${MAX_HELD_BYTES / MIB} MiB of memory`, {
      limit: MAX_HELD_BYTES,
      advice: 'ask for less at a time, or clone the repository',
    });
  }

  release(bytes: number): void {
    this.held -= bytes;
  }

  /** Counts a tree's entry against the limit. A few trees that name each other many times can have billions of paths. */
  visit(path: string): void {
    this.visited += 1 + (path.length >> 8);
    checkLimit(this.resources.limits, 'readEntries', this.visited);
  }

  /** Starts the count again, for a second walk over the same entries. */
  resetVisits(): void {
    this.visited = 0;
  }

  private get isReservationRight(): boolean {
    return this.held <= Math.max(this.reserved, UNRESERVED_BYTES) && this.reserved <= 2 * this.held + 4 * MIB;
  }
}
