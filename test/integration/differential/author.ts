import { createHash } from 'node:crypto';
import { deflateSync } from 'node:zlib';
import type { Random } from '../../support/random.ts';

const PATHS = ['a', 'b', 'src/a', 'src/größe', 'src/deep/a', 'doc/a'];
export const FIRST_DATE = 1_600_000_000;

interface MadeObject {
  type: string;
  /** As a loose object's file. */
  stored: Buffer;
  /** What it needs beside a commit's parents. */
  links: string[];
  parents: string[];
  files?: Map<string, string>;
  date?: number;
}

/** Makes the objects of one episode, and remembers how they link. */
export class Author {
  readonly objects = new Map<string, MadeObject>();
  private clock = FIRST_DATE;

  constructor(
    private readonly random: Random,
    private readonly hash: string,
  ) {}

  /** Few contents are possible, so old blobs and trees come back, also at other paths. */
  commit(parents: string[]) {
    const { random } = this;
    const files = new Map(parents.flatMap((parent) => [...this.objects.get(parent)!.files!]));
    for (const path of random.sample(PATHS, 1 + random.below(2))) {
      const text = `${'a line that they share\n'.repeat(random.pick([0, 3, 20]))}${random.below(12)}\n`;
      if (random.chance(0.15)) files.delete(path);
      else files.set(path, this.add('blob', text, {}));
    }
    const tree = this.tree(files);
    const who = this.signature();
    const head = [
      `tree ${tree}`,
      ...parents.map((id) => `parent ${id}`),
      `author ${who}`,
      `committer ${who}`,
    ];
    return this.add('commit', `${head.join('\n')}\n\nchange\n`, {
      links: [tree],
      parents,
      files,
      date: this.clock,
    });
  }

  tag(name: string, target: string) {
    const head = `object ${target}\ntype ${this.type(target)}\ntag ${name}\ntagger ${this.signature()}`;
    return this.add('tag', `${head}\n\n${name}\n`, { links: [target] });
  }

  type(id: string) {
    return this.objects.get(id)?.type;
  }

  /** All that `tips` reach. The parents of `boundary` are left out. */
  reach(tips: string[], boundary: string[] = []) {
    const reached = new Set(tips.filter((id) => this.objects.has(id)));
    for (const id of reached) {
      const { links, parents } = this.objects.get(id)!;
      for (const next of boundary.includes(id) ? links : [...links, ...parents]) reached.add(next);
    }
    return reached;
  }

  private signature() {
    return `A <a@example.com> ${(this.clock += 100)} +0000`;
  }

  private tree(files: Map<string, string>): string {
    const names = [...new Set([...files.keys()].map((path) => path.replace(/\/.*/, '/')))].sort();
    const below = (name: string) =>
      new Map(
        [...files].flatMap(([path, id]) => (path.startsWith(name) ? [[path.slice(name.length), id]] : [])),
      );
    const links = names.map((name) => files.get(name) ?? this.tree(below(name)));
    const entries = names.flatMap((name, at) => [
      Buffer.from(files.has(name) ? `100644 ${name}\0` : `40000 ${name.slice(0, -1)}\0`),
      Buffer.from(links[at], 'hex'),
    ]);
    return this.add('tree', Buffer.concat(entries), { links });
  }

  private add(type: string, content: string | Buffer, facts: Partial<MadeObject>) {
    const whole = Buffer.concat([
      Buffer.from(`${type} ${Buffer.byteLength(content)}\0`),
      Buffer.from(content),
    ]);
    const id = createHash(this.hash).update(whole).digest('hex');
    if (!this.objects.has(id))
      this.objects.set(id, { type, stored: deflateSync(whole), links: [], parents: [], ...facts });
    return id;
  }
}
