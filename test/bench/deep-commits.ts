// Commits that each change one file deep in the tree of a repository, with the thin packs that git would push.
import assert from 'node:assert/strict';
import { TreeCursor } from '../../shared/git/tree.ts';
import { idOf, thinEntry, wholeEntry } from '../support/packs.ts';
import { Random } from '../support/random.ts';
import type { Sandbox } from '../support/sandbox.ts';
import type { GitObject, ObjectReader } from './object-reader.ts';
import { SERVED } from './stage.ts';

const MAX_FILE_BYTES = 64 << 10;

export interface Commit {
  id: string;
  parent: string;
  /** The ids of the objects that it adds, and their pack entries. */
  objects: string[];
  entries: Buffer[];
}

/** The deeper half of the default branch's ordinary files. */
export async function deepFiles(box: Sandbox) {
  const listing = await box.git(SERVED, 'ls-tree', '-r', '-l', 'HEAD');
  const files = [...listing.matchAll(/^100644 blob \w+ +(\d+)\t([\w./-]+)$/gm)]
    .filter(([, size]) => Number(size) <= MAX_FILE_BYTES)
    .map(([, , path]) => path.split('/'));
  assert(files.length > 0, 'the default branch needs an ordinary file of at most 64 KiB');
  const depths = files.map((path) => path.length).sort((a, b) => a - b);
  return files.filter((path) => path.length >= depths[depths.length >> 1]);
}

export class DeepCommits {
  readonly made = new Map<string, Commit>();
  /** The served repository may not have these yet. */
  private readonly written = new Map<string, GitObject>();
  private readonly random = new Random('deep commits');
  private changes = 0;

  constructor(
    private readonly reader: ObjectReader,
    private readonly files: string[][],
  ) {}

  /** Adds a line to a file of `parent`, and then `noiseBytes` that do not compress. */
  async commit(parent: string, noiseBytes = 0): Promise<Commit> {
    const line = `Change ${++this.changes}\n`;
    const addition = Buffer.concat([Buffer.from(line), this.random.bytes(noiseBytes)]);
    const [objects, entries] = [[] as string[], [] as Buffer[]];
    const write = (type: string, content: Buffer, base?: Buffer) => {
      const id = idOf(type, content);
      this.written.set(id, { type, content });
      objects.unshift(id);
      entries.unshift(base ? thinEntry(type, content, base) : wholeEntry(type, content));
      return id;
    };
    const change = async (id: string, [name, ...rest]: string[]): Promise<string> => {
      const { type, content } = await this.read(id);
      if (name === undefined) return write(type, Buffer.concat([content, addition]), content);
      const entry = new TreeCursor(content, 20);
      while (entry.next() && entry.name !== name);
      const tree = Buffer.from(content);
      const at = entry.idStart;
      tree.write(await change(content.toString('hex', at, at + 20), rest), at, 'hex');
      return write(type, tree, content);
    };

    const root = (await this.read(parent)).content.toString('latin1', 5, 45);
    const tree = await change(root, this.random.pick(this.files));
    const who = `Developer <developer@example.com> ${Math.floor(Date.now() / 1000)} +0000`;
    const text = `tree ${tree}\nparent ${parent}\nauthor ${who}\ncommitter ${who}\n\n${line}`;
    const commit = { id: write('commit', Buffer.from(text)), parent, objects, entries };
    this.made.set(commit.id, commit);
    return commit;
  }

  private read(id: string) {
    return this.written.get(id) ?? this.reader.read(id);
  }
}
