// Describes the commits of an update for its event. One budget bounds the work and the size, whatever was pushed.
import { Bitset } from '../../../shared/bitset.ts';
import { decodeText, type ByteString } from '../../../shared/bytes.ts';
import { diffTrees } from '../../../shared/git/tree-diff.ts';
import type { TreeCursor } from '../../../shared/git/tree.ts';
import { CommitQueue } from '../../../shared/graph/commit-range.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import { isoDate, readCommit, trimEnd, type CommitDetails } from '../../browse/commit.ts';
import type { Read } from '../../browse/read.ts';
import { MIB } from '../../limits.ts';

const MAX_COMMITS = 200;
const MAX_WALKED_COMMITS = 20_000;
const MAX_TREES = 5000;
const MAX_READ_BYTES = 32 * MIB;
/** An event holds the newest commit twice, and must stay below the 1 MiB that nginx accepts by default. */
const MAX_PATH_BYTES = 256 * 1024;
const MAX_TEXT_BYTES = 192 * 1024;
const MAX_MESSAGE_BYTES = 16 * 1024;
const MAX_NAME_BYTES = 200;

interface Person {
  name: string;
  email: string;
}

type Changes = Record<'added' | 'removed' | 'modified', string[]>;

export interface CommitDescription extends Changes {
  id: string;
  tree_id: string;
  distinct: boolean;
  message: string;
  timestamp: string;
  url: string;
  author: Person;
  committer: Person;
}

const jsonBytes = (value: unknown): number => Buffer.byteLength(JSON.stringify(value)) + 1;

/** Describes commits until its budget is spent, and lasts for one event. */
export class CommitDescriber {
  /** Some commits, paths or text have been left out. */
  isTruncated = false;
  private readonly left = {
    trees: MAX_TREES,
    read: MAX_READ_BYTES,
    paths: MAX_PATH_BYTES,
    text: MAX_TEXT_BYTES,
  };

  constructor(
    private readonly read: Read,
    private readonly urlOf: (id: string) => string,
  ) {}

  /**
   * Describes the commits that `tip` reaches and `before` does not, newest first. A commit that `known` reaches is not
   * distinct.
   */
  async range(
    tip: Position,
    before: Position | undefined,
    known: Position | undefined,
  ): Promise<CommitDescription[]> {
    const described = [];
    const found = await this.newCommits(tip, before);
    const oldest = found.at(-1);
    const needsWalk = oldest !== undefined && known !== undefined && known !== before;
    const old = needsWalk ? await this.historyOf(known, oldest) : new Bitset();
    for (const commit of found) {
      if (this.left.text <= 0 || this.left.read <= 0) {
        this.isTruncated = true;
        break;
      }
      described.push(await this.describe(commit, !old.has(commit)));
    }
    return described;
  }

  /** As on GitHub, the paths of a merge are those that differ from its first parent. */
  async describe(commit: Position, distinct: boolean): Promise<CommitDescription> {
    const { objects } = this.read;
    const details = await readCommit(this.read, commit);
    const { id, author, committer } = details;
    const message = trimEnd(details.message);
    this.left.read -= await objects.reader.size(commit);
    if (message.length > MAX_MESSAGE_BYTES) this.isTruncated = true;
    const tree = objects.rootTree(commit);
    const changes: Changes = { added: [], removed: [], modified: [] };
    const description = {
      id,
      tree_id: details.tree,
      distinct,
      message: cut(message, MAX_MESSAGE_BYTES),
      timestamp: isoDate(committer.when ?? { time: 0, zone: '+0000' }),
      url: this.urlOf(id),
      author: personOf(author),
      committer: personOf(committer),
      ...changes,
    };
    this.left.text -= jsonBytes(description);
    const parent = objects.parents(commit).at(0);
    await this.diff(parent === undefined ? undefined : objects.rootTree(parent), tree, '', changes);
    return description;
  }

  /** Each commit leaves the queue after all of its descendants, so its mark is final and the walk may stop anywhere. */
  private async newCommits(tip: Position, before: Position | undefined): Promise<Position[]> {
    const { read } = this;
    const queue = new CommitQueue(read.objects);
    const fromBefore = new Bitset();
    /** The queued commits that `before` is not known to reach. */
    const undecided = new Set(tip === before ? [] : [tip]);
    queue.push(tip);
    if (before !== undefined) {
      queue.push(before);
      fromBefore.add(before);
    }
    const found = [];
    for (let walked = 0; undecided.size > 0; walked++) {
      if (found.length === MAX_COMMITS || walked === MAX_WALKED_COMMITS) {
        this.isTruncated = true;
        break;
      }
      const commit = queue.pop()!;
      const isNew = undecided.delete(commit);
      if (isNew) found.push(commit);
      for (const parent of read.objects.parents(commit)) {
        queue.push(parent);
        if (!isNew) fromBefore.add(parent);
        if (fromBefore.has(parent)) undecided.delete(parent);
        else undecided.add(parent);
      }
      if (read.due) await read.pause();
    }
    return found;
  }

  /** The history of `tip` as far back as the commit `oldest`, or as far as the limit allows. */
  private async historyOf(tip: Position, oldest: Position): Promise<Bitset> {
    const { read } = this;
    const queue = new CommitQueue(read.objects);
    const reached = new Bitset();
    const floor = read.objects.generation(oldest);
    queue.push(tip);
    for (let walked = 0; walked < MAX_WALKED_COMMITS; walked++) {
      const commit = queue.pop();
      if (commit === undefined || read.objects.generation(commit) < floor) break;
      reached.add(commit);
      for (const parent of read.objects.parents(commit)) queue.push(parent);
      if (read.due) await read.pause();
    }
    return reached;
  }

  private async diff(
    older: Position | undefined,
    newer: Position | undefined,
    folder: ByteString,
    changes: Changes,
  ): Promise<void> {
    const { read, left } = this;
    const { objects } = read;
    if (older === newer || this.hasNoRoomForPaths()) return;
    /** By name, which for a directory ends in a slash. The position is that of a directory. */
    const entries = new Map<
      ByteString,
      Partial<Record<'removed' | 'added', { tree: Position | undefined }>>
    >();
    const note =
      (side: 'removed' | 'added') =>
      (entry: TreeCursor): void => {
        const name = entry.name + (entry.isTree ? '/' : '');
        // A path takes at least four bytes, so later entries would not fit.
        if (!entries.has(name) && entries.size > left.paths / 4) return;
        const tree = entry.isTree ? objects.locate(entry.data, entry.idStart) : undefined;
        entries.set(name, { ...entries.get(name), [side]: { tree } });
      };
    const [olderTree, newerTree] = [await this.readTree(older), await this.readTree(newer)];
    const bytes = olderTree.length + newerTree.length;
    read.hold(bytes);
    if (read.due) await read.pause();
    diffTrees(olderTree, newerTree, objects.hash.length, { removed: note('removed'), added: note('added') });
    for (const [name, { removed, added }] of entries) {
      if (this.hasNoRoomForPaths()) break;
      const path = folder + name;
      if (path.length > left.paths) left.paths = 0;
      if (name.endsWith('/')) await this.diff(removed?.tree, added?.tree, path, changes);
      else
        this.addPath(changes[removed && added ? 'modified' : added ? 'added' : 'removed'], decodeText(path));
    }
    read.release(bytes);
  }

  private addPath(paths: string[], path: string): void {
    if ((this.left.paths -= jsonBytes(path)) >= 0) paths.push(path);
    else this.isTruncated = true;
  }

  private hasNoRoomForPaths(): boolean {
    const { trees, read, paths } = this.left;
    const isSpent = Math.min(trees, read, paths) <= 0;
    this.isTruncated ||= isSpent;
    return isSpent;
  }

  private async readTree(tree: Position | undefined): Promise<Buffer> {
    if (tree === undefined) return Buffer.alloc(0);
    const data = await this.read.objects.readTree(tree);
    this.left.trees--;
    this.left.read -= data.length;
    return data;
  }
}

function personOf({ name, email }: CommitDetails['author']): Person {
  return { name: cut(name, MAX_NAME_BYTES), email: cut(email, MAX_NAME_BYTES) };
}

/** Decodes the first `length` bytes, without a character that they cut in two. */
function cut(bytes: ByteString, length: number): string {
  return bytes.length > length
    ? decodeText(bytes.slice(0, length)).replace(/\ufffd$/, '')
    : decodeText(bytes);
}
