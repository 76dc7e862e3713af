import { idOf, thinEntry, wholeEntry } from '../support/packs.ts';
import { Random } from '../support/random.ts';

/** As in Git's packs, so that the entries of many commits make a usual pack. */
const MAX_DEPTH = 50;
const WORDS =
  'const let return if else for await value name index count result error path => = ( ) { } ;'.split(' ');

/** A seeded project of 400 source files in 20 folders. Each commit comes as git would push it: thin deltas. */
export class Project {
  tip = '';
  private readonly random: Random;
  private readonly files: string[][][];
  private readonly objects = new Map<string, { id: string; content: Buffer; depth: number }>();
  private commits = 0;

  constructor(seed: string) {
    this.random = new Random(seed);
    const list = (length: number, item: () => unknown) => Array.from({ length }, item);
    this.files = list(20, () => list(20, () => list(100, () => this.line())));
  }

  /** Returns the pack entries of the next commit: at first all files, and then three changed lines of one. */
  commit(): Buffer[] {
    const entries = [];
    const store = (path: string, type: string, content: Buffer) => {
      const old = this.objects.get(path);
      const depth = old && old.depth < MAX_DEPTH ? old.depth + 1 : 0;
      entries.push(depth > 0 ? thinEntry(type, content, old.content) : wholeEntry(type, content));
      this.objects.set(path, { id: idOf(type, content), content, depth });
    };
    const tree = (path: string, mode: string) =>
      store(
        path,
        'tree',
        Buffer.concat(
          this.files.flatMap((_, at) => [
            Buffer.from(`${mode} part-${at + 10}\0`),
            Buffer.from(this.objects.get(`${path}/${at}`).id, 'hex'),
          ]),
        ),
      );
    const some = () => (this.tip ? [this.random.below(20)] : this.files.keys());
    for (const folder of some()) {
      for (const file of some()) {
        const lines = this.files[folder][file];
        lines.splice(this.random.below(lines.length), 1, this.line(), this.line());
        store(`/${folder}/${file}`, 'blob', Buffer.from(lines.join('')));
      }
      tree(`/${folder}`, '100644');
    }
    tree('', '40000');
    const who = `Developer <developer@example.com> ${1_700_000_000 + 60 * this.commits++} +0000`;
    const parent = this.tip && `parent ${this.tip}\n`;
    const commit = `tree ${this.objects.get('').id}\n${parent}author ${who}\ncommitter ${who}\n\nChange ${this.line()}`;
    this.tip = idOf('commit', commit);
    return [wholeEntry('commit', commit), ...entries];
  }

  private line() {
    return `${Array.from({ length: 8 }, () => this.random.pick(WORDS)).join(' ')} ${this.random.below(1e6)}\n`;
  }
}
