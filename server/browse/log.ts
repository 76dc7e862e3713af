// Lists commits in the order of `git log`, a page at a time.
import { fromByteString, type ByteString } from '../../shared/bytes.ts';
import { Bitset } from '../../shared/bitset.ts';
import { CommitQueue } from '../../shared/graph/commit-range.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import { differ } from './changes.ts';
import { DateQueue } from './date-queue.ts';
import type { Read } from './read.ts';
import { entryAt, findName, splitPath, type TreeEntry } from './trees.ts';

/** A cursor travels in a URL, and proxies allow those about 8 KiB. */
const MAX_CURSOR_BYTES = 3000;
/** A page of a path's log ends after this many commits have been looked at, however few of them it lists. */
const MAX_EXAMINED = 50_000;

/** Where a walk goes on. It names only commits, so no push changes its meaning. */
export interface LogCursor {
  /** The commits that wait, in their order. */
  queue: Position[];
  /** The walked commits that the waiting ones may reach. There are such only where dates are equal or wrong. */
  walked: Position[];
  /** How many commits to walk again from there, because the state after them was too large for a cursor. */
  skip: number;
}

export function startAt(commit: Position): LogCursor {
  return { queue: [commit], walked: [], skip: 0 };
}

/** The walk of one page. Call `next` until it gives nothing or the page is full, and then `cursor`. */
export class LogWalk {
  private readonly queue: DateQueue;
  private readonly seen = new Bitset();
  private readonly walked: Position[] = [];
  private readonly filter: PathFilter | undefined;
  private readonly excluded: Ancestry | undefined;

  /** It lists only commits that change `path`, and none that `base` reaches. */
  constructor(
    private readonly read: Read,
    private readonly start: LogCursor,
    { path = '', base }: { path?: ByteString; base?: Position },
  ) {
    this.queue = new DateQueue(read.objects);
    for (const commit of start.walked) this.seen.add(commit);
    for (const commit of start.queue) if (this.seen.add(commit)) this.queue.push(commit);
    if (splitPath(path).length > 0) this.filter = new PathFilter(read, path);
    if (base !== undefined) this.excluded = new Ancestry(read, base);
  }

  async next(): Promise<Position | undefined> {
    const { read, queue, seen, walked, filter, excluded, start } = this;
    while (queue.length > 0 && walked.length < start.skip + MAX_EXAMINED) {
      if (read.due) await read.pause();
      const commit = queue.pop()!;
      walked.push(commit);
      read.hold(8);
      if (excluded && (await excluded.has(commit))) continue;
      const all = read.objects.parents(commit);
      const { isListed, parents } = filter
        ? await filter.simplify(commit, all)
        : { isListed: true, parents: all };
      for (const parent of parents)
        if (seen.add(parent) && !(excluded && (await excluded.has(parent)))) queue.push(parent);
      if (isListed && walked.length > start.skip) return commit;
    }
    return undefined;
  }

  /** Nothing if the walk has ended. */
  async cursor(): Promise<LogCursor | undefined> {
    const { read, start } = this;
    const { objects } = read;
    if (this.queue.length === 0) return undefined;
    const repeating = { ...start, skip: this.walked.length };
    const room = MAX_CURSOR_BYTES / objects.hash.length - this.queue.length;
    if (room < 0) return repeating;
    const queue = this.queue.list();
    // A commit reaches only those of a lower generation.
    const highest = Math.max(...queue.map((commit) => objects.generation(commit)));
    const walked = [];
    for (const commit of [...start.walked, ...this.walked]) {
      if (objects.generation(commit) < highest && walked.push(commit) > room) return repeating;
      if (read.due) await read.pause();
    }
    return { queue, walked, skip: 0 };
  }
}

/** Tells whether one commit reaches another. It walks only as far down as it has been asked about. */
class Ancestry {
  private readonly reached = new Bitset();
  private readonly queue: CommitQueue;
  private next: Position | undefined;

  constructor(
    private readonly read: Read,
    tip: Position,
  ) {
    this.queue = new CommitQueue(read.objects);
    this.reached.add((this.next = tip));
  }

  async has(commit: Position): Promise<boolean> {
    const { read, reached, queue } = this;
    const { objects } = read;
    const generation = objects.generation(commit);
    while (!reached.has(commit) && this.next !== undefined && objects.generation(this.next) > generation) {
      for (const parent of objects.parents(this.next)) if (reached.add(parent)) queue.push(parent);
      this.next = queue.pop();
      if (read.due) await read.pause();
    }
    return reached.has(commit);
  }
}

/** What a commit has at the path, and the trees on the way there. */
interface Found {
  trees: Position[];
  entry?: TreeEntry;
}

/** Git's default history simplification, for one path. */
class PathFilter {
  private readonly names: Buffer[];
  /** For the commits that wait in the queue. */
  private readonly found = new Map<Position, Found>();

  constructor(
    private readonly read: Read,
    path: ByteString,
  ) {
    this.names = splitPath(path).map(fromByteString);
  }

  /** A commit that has the path as one of its parents does is not listed, and the walk follows only that parent. */
  async simplify(commit: Position, parents: Position[]): Promise<{ isListed: boolean; parents: Position[] }> {
    const { read, found } = this;
    const own = found.get(commit) ?? (await this.find(commit));
    found.delete(commit);
    if (parents.length === 0) return { isListed: await differ(read, undefined, own.entry), parents };
    for (const parent of parents) {
      const theirs = found.get(parent) ?? (await this.find(parent, own));
      found.set(parent, theirs);
      if (theirs.entry === own.entry || !(await differ(read, theirs.entry, own.entry)))
        return { isListed: false, parents: [parent] };
    }
    return { isListed: true, parents };
  }

  /** It reads no further than the first tree that `child` has too. */
  private async find(commit: Position, child?: Found): Promise<Found> {
    const { read, names } = this;
    const { objects } = read;
    const trees = [objects.rootTree(commit)];
    for (let depth = 0; ; depth++) {
      if (read.due) await read.pause();
      if (child?.trees[depth] === trees[depth])
        return { trees: [...trees, ...child.trees.slice(depth + 1)], entry: child.entry };
      const cursor = findName(await objects.readTree(trees[depth]), objects.hash.length, names[depth]);
      if (depth === names.length - 1) return { trees, entry: cursor && entryAt(cursor) };
      if (!cursor?.isTree) return { trees };
      trees.push(objects.locate(cursor.data, cursor.idStart));
    }
  }
}
