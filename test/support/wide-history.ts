import { idOf, treeOf, wholeEntry } from './packs.ts';
import { Random } from './random.ts';

const WIDTH = 8;
const LEVELS = 3;

/** A seeded history of 512 files, three folders deep. Each commit after the first changes one file, and has five objects. */
export class WideHistory {
  readonly commits: string[] = [];
  private readonly random: Random;
  private readonly ids = new Map<string, string>();

  constructor(seed: string) {
    this.random = new Random(seed);
  }

  get tip() {
    return this.commits.at(-1)!;
  }

  /** Returns the pack entries of the next commits. The first has `parent` as its parent. */
  commit(count = 1, parent = this.tip) {
    const entries: Buffer[] = [];
    const store = (path: string, type: string, content: string | Buffer) => {
      entries.push(wholeEntry(type, content));
      this.ids.set(path, idOf(type, content));
    };
    const change = (path: string, level: number) => {
      if (level === LEVELS) return store(path, 'blob', `${path} ${this.commits.length}\n`);
      const names = Array.from({ length: WIDTH }, (_, at) => `entry-${at}`);
      for (const name of this.ids.has(path) ? [this.random.pick(names)] : names)
        change(`${path}/${name}`, level + 1);
      const mode = level === LEVELS - 1 ? '100644' : '40000';
      store(path, 'tree', treeOf(...names.map((name) => [mode, name, this.ids.get(`${path}/${name}`)!])));
    };
    for (let made = 0; made < count; made++, parent = this.tip) {
      change('', 0);
      const who = `A <a@example.com> ${1_700_000_000 + this.commits.length} +0000`;
      const links = `tree ${this.ids.get('')}\n${parent ? `parent ${parent}\n` : ''}`;
      store('commit', 'commit', `${links}author ${who}\ncommitter ${who}\n\nchange\n`);
      this.commits.push(this.ids.get('commit')!);
    }
    return entries;
  }
}
