// Describes the commits of an update for its event. One budget bounds the work and the size, whatever was pushed.
import type { TimeSlice } from '../../../shared/async/time-slice.ts';
import { Bitset } from '../../../shared/bitset.ts';
import { decodeText, type ByteString } from '../../../shared/bytes.ts';
import { diffTrees } from '../../../shared/git/tree-diff.ts';
import type { TreeCursor } from '../../../shared/git/tree.ts';
import { CommitQueue } from '../../../shared/graph/commit-range.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import { MIB } from '../../limits.ts';
import type { ObjectDatabase } from '../../odb/object-database.ts';

const MAX_COMMITS = 200;
const MAX_WALKED_COMMITS = 20_000;
const MAX_READ_OBJECTS = 5000;
const MAX_READ_BYTES = 32 * MIB;
/** An event holds the newest commit twice, and must stay below the 1 MiB that nginx accepts by default. */
const MAX_PATH_BYTES = 256 * 1024;
const MAX_TEXT_BYTES = 192 * 1024;
const MAX_MESSAGE_LENGTH = 16 * 1024;
const MAX_NAME_LENGTH = 200;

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
    objects: MAX_READ_OBJECTS,
    read: MAX_READ_BYTES,
    paths: MAX_PATH_BYTES,
    text: MAX_TEXT_BYTES,
  };

  constructor(
    private readonly objects: ObjectDatabase,
    private readonly slice: TimeSlice,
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
    const found = await this.walk(tip, before, known);
    for (const { commit, distinct } of found) {
      if (this.left.text <= 0 || this.left.read <= 0) {
        this.isTruncated = true;
        break;
      }
      described.push(await this.describe(commit, distinct));
    }
    return described;
  }

  /** As on GitHub, the paths of a merge are those that differ from its first parent. */
  async describe(commit: Position, distinct: boolean): Promise<CommitDescription> {
    const { objects } = this;
    const { message, author, committer, timestamp } = parseText(await this.read(commit));
    if (message.length > MAX_MESSAGE_LENGTH) this.isTruncated = true;
    const id = objects.id(commit);
    const tree = objects.rootTree(commit);
    const changes: Changes = { added: [], removed: [], modified: [] };
    const description = {
      id,
      tree_id: objects.id(tree),
      distinct,
      message: cut(message, MAX_MESSAGE_LENGTH),
      timestamp,
      url: this.urlOf(id),
      author,
      committer,
      ...changes,
    };
    this.left.text -= jsonBytes(description);
    const parent = objects.parents(commit).at(0);
    await this.diff(parent === undefined ? undefined : objects.rootTree(parent), tree, '', changes);
    return description;
  }

  /** Each commit leaves the queue after all of its descendants, so its marks are final and the walk may stop anywhere. */
  private async walk(
    tip: Position,
    before: Position | undefined,
    known: Position | undefined,
  ): Promise<{ commit: Position; distinct: boolean }[]> {
    const { objects, slice } = this;
    const queue = new CommitQueue(objects);
    const [fromBefore, fromKnown] = [new Bitset(), new Bitset()];
    /** The queued commits that `tip` reaches, and `before` is not known to. */
    const undecided = new Set(tip === before ? [] : [tip]);
    for (const commit of [tip, before, known]) if (commit !== undefined) queue.push(commit);
    if (before !== undefined) fromBefore.add(before);
    if (known !== undefined) fromKnown.add(known);
    const found = [];
    for (let walked = 0; undecided.size > 0; walked++) {
      if (found.length === MAX_COMMITS || walked === MAX_WALKED_COMMITS) {
        this.isTruncated = true;
        break;
      }
      const commit = queue.pop()!;
      const isNew = undecided.delete(commit);
      if (isNew) found.push({ commit, distinct: !fromKnown.has(commit) });
      for (const parent of objects.parents(commit)) {
        queue.push(parent);
        if (fromKnown.has(commit)) fromKnown.add(parent);
        if (fromBefore.has(commit)) fromBefore.add(parent);
        if (fromBefore.has(parent)) undecided.delete(parent);
        else if (isNew) undecided.add(parent);
      }
      if (slice.due) await slice.yield();
    }
    return found;
  }

  private async diff(
    older: Position | undefined,
    newer: Position | undefined,
    folder: ByteString,
    changes: Changes,
  ): Promise<void> {
    const { objects, left } = this;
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
    diffTrees(await this.read(older), await this.read(newer), objects.hash.length, {
      removed: note('removed'),
      added: note('added'),
    });
    for (const [name, { removed, added }] of entries) {
      if (this.hasNoRoomForPaths()) return;
      const path = folder + name;
      if (path.length > left.paths) left.paths = 0;
      if (name.endsWith('/')) await this.diff(removed?.tree, added?.tree, path, changes);
      else
        this.addPath(changes[removed && added ? 'modified' : added ? 'added' : 'removed'], decodeText(path));
    }
  }

  private addPath(paths: string[], path: string): void {
    if ((this.left.paths -= jsonBytes(path)) >= 0) paths.push(path);
    else this.isTruncated = true;
  }

  private hasNoRoomForPaths(): boolean {
    const { objects, read, paths } = this.left;
    const isSpent = Math.min(objects, read, paths) <= 0;
    this.isTruncated ||= isSpent;
    return isSpent;
  }

  private async read(position: Position | undefined): Promise<Buffer> {
    if (position === undefined) return Buffer.alloc(0);
    if (this.slice.due) await this.slice.yield();
    const { data } = await this.objects.reader.read(position);
    this.left.objects--;
    this.left.read -= data.length;
    return data;
  }
}

function parseText(data: Buffer): Pick<CommitDescription, 'message' | 'author' | 'committer' | 'timestamp'> {
  const blank = data.indexOf('\n\n');
  const headerEnd = blank < 0 ? data.length : blank;
  const field = (name: string): Buffer => {
    const at = data.subarray(0, headerEnd).indexOf(`\n${name} `);
    return at < 0 ? Buffer.alloc(0) : data.subarray(at + name.length + 2, Math.min(at + 4096, headerEnd));
  };
  const decoder = decoderFor(field('encoding').toString().split('\n', 1)[0]);
  const [author, committer] = ['author', 'committer'].map(
    (name) => decoder.decode(field(name)).split('\n', 1)[0],
  );
  const message = decoder.decode(data.subarray(headerEnd + 2, headerEnd + 2 + 4 * MAX_MESSAGE_LENGTH + 4));
  return {
    message: message.trimEnd(),
    author: personIn(author),
    committer: personIn(committer),
    timestamp: timestampIn(committer),
  };
}

function decoderFor(encoding: string): InstanceType<typeof TextDecoder> {
  try {
    return new TextDecoder(encoding || 'utf8');
  } catch {
    return new TextDecoder();
  }
}

function personIn(line: string): Person {
  const [, name = '', email = ''] = /^([^<]*)(?:<([^>]*))?/.exec(line) ?? [];
  return { name: cut(name.trim(), MAX_NAME_LENGTH), email: cut(email, MAX_NAME_LENGTH) };
}

/** A date that cannot be written in RFC 3339, as some old commits have, becomes the start of 1970. */
function timestampIn(line: string): string {
  const [, seconds = '0', sign = '+', hours = '00', minutes = '00'] =
    /> (\d{1,11})(?: ([+-])([01]\d)([0-5]\d))?(?: \S*)?$/.exec(line) ?? [];
  const offset = Number(`${sign}1`) * (Number(hours) * 3600 + Number(minutes) * 60);
  const local = new Date((Number(seconds) + offset) * 1000).toISOString().slice(0, 19);
  return local + (offset === 0 ? 'Z' : `${sign}${hours}:${minutes}`);
}

/** Some JSON parsers refuse half of a surrogate pair. */
function cut(text: string, length: number): string {
  return text.slice(0, length).replace(/[\ud800-\udbff]$/, '');
}
