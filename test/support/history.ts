import { readFileSync } from 'node:fs';
import { Random } from './random.ts';
import type { Sandbox } from './sandbox.ts';

export interface HistoryOptions {
  seed: number;
  commits?: number;
  hash?: 'sha1' | 'sha256';
  /** Whether some dates are 0, or far from their neighbours'. */
  skewed?: boolean;
}

const DIRECTORIES = ['src', 'src.d', 'lib', 'docs', 'über', '資料', 'two words'];
const FILES = ['a.txt', 'b.c', 'src.c', 'src-', 'README', 'café.md', '🌳.txt', '\uff5e.txt'];
const BRANCHES = ['topic', 'fix/crash', 'größe', 'release/1.0'];
const DAY = 86_400;

/**
 * Makes the bare repository `repo` with a random history that depends only on the options: merges, octopus
 * merges, reverts, several roots, copied and moved directories, symbolic links, submodule entries,
 * non-ASCII names, small edits, and lightweight, annotated and nested tags. HEAD is `main`.
 *
 * Returns the commits, parents before children and each reachable from a branch, and the refs' ids by name.
 */
export async function randomHistory(box: Sandbox, repo: string, options: HistoryOptions) {
  const { seed, commits = 60, hash = 'sha1', skewed = true } = options;
  const script = new HistoryScript(new Random(seed), hash === 'sha1' ? 20 : 32, skewed);
  for (let i = 0; i < commits; i++) script.commit();
  script.nameRefs();

  await box.git('.', 'init', '-q', '--bare', '-b', 'main', `--object-format=${hash}`, repo);
  const marksFile = box.path(repo, 'marks');
  await box.gitBytes(repo, ['fast-import', '--quiet', `--export-marks=${marksFile}`], { input: script.text });
  const marks = pairs(readFileSync(marksFile, 'utf8'));
  return {
    commits: script.commits.map(({ mark }) => marks[mark]),
    refs: await listRefs(box, repo),
  };
}

/** The ids of a repository's refs, by name. */
export async function listRefs(box: Sandbox, repo: string) {
  return pairs(await box.git(repo, 'for-each-ref', '--format=%(refname) %(objectname)'));
}

function pairs(text: string): Record<string, string> {
  return Object.fromEntries(
    text
      .split('\n')
      .filter(Boolean)
      .map((line) => line.split(' ')),
  );
}

interface File {
  mode: string;
  /** A blob's mark, or a submodule's commit. */
  object: string;
  lines?: string[];
}

interface Commit {
  mark: string;
  files: Map<string, File>;
}

const data = (text: string) => `data ${Buffer.byteLength(text)}\n${text}\n`;

/** Writes the input of `git fast-import`. */
class HistoryScript {
  text = '';
  readonly commits: Commit[] = [];
  /** The commits that have no child yet. */
  private readonly tips = new Set<Commit>();
  private marks = 0;
  private clock = 1_600_000_000;

  constructor(
    private readonly random: Random,
    private readonly idLength: number,
    private readonly skewed: boolean,
  ) {}

  commit() {
    const { random } = this;
    const parents = this.chooseParents();
    const files = new Map(parents.toReversed().flatMap((parent) => [...parent.files]));
    if (parents.length === 0) for (let i = 0; i < 12; i++) this.addFile(files);
    const isRevert = parents.length === 1 && random.chance(0.08);
    if (!isRevert) for (let changes = random.below(4); changes > 0; changes--) this.change(files);
    const commit = { mark: `:${++this.marks}`, files: isRevert ? random.pick(this.commits).files : files };

    this.text += `reset refs/heads/main\ncommit refs/heads/main\nmark ${commit.mark}\n`;
    this.text += `committer ${this.identity()}\n${data(`Change ${this.commits.length + 1}\n`)}`;
    parents.forEach(({ mark }, i) => (this.text += `${i === 0 ? 'from' : 'merge'} ${mark}\n`));
    this.text += 'deleteall\n';
    for (const [path, { mode, object }] of commit.files) this.text += `M ${mode} ${object} ${path}\n`;
    this.text += '\n';

    for (const parent of parents) this.tips.delete(parent);
    this.tips.add(commit);
    this.commits.push(commit);
  }

  /** `main` stays at the last commit. */
  nameRefs() {
    const { random, commits } = this;
    [...this.tips].slice(0, -1).forEach(({ mark }, i) => {
      this.text += `reset refs/heads/${random.pick(BRANCHES)}-${i}\nfrom ${mark}\n\n`;
    });
    this.text += `reset refs/heads/old\nfrom ${random.pick(commits).mark}\n\n`;
    this.text += `reset refs/tags/light\nfrom ${random.pick(commits).mark}\n\n`;
    this.tag('v1', random.pick(commits).mark);
    this.tag('nested', this.tag('étiquette', random.pick(commits).mark));
    this.tag('key', this.blob(this.lines(2)).object);
  }

  private tag(name: string, target: string) {
    const mark = `:${++this.marks}`;
    this.text += `tag ${name}\nmark ${mark}\nfrom ${target}\ntagger ${this.identity()}\n${data(`${name}\n`)}`;
    return mark;
  }

  private chooseParents() {
    const { random, commits } = this;
    if (commits.length === 0 || random.chance(0.04)) return [];
    const parents = new Set([random.pick(random.chance(0.2) ? commits : [...this.tips])]);
    const others = random.chance(0.06) ? 2 + random.below(3) : random.chance(0.2) ? 1 : 0;
    for (let i = 0; i < others; i++) parents.add(random.pick(random.chance(0.3) ? commits : [...this.tips]));
    return [...parents];
  }

  private identity() {
    const { random } = this;
    this.clock += 60 + random.below(3600);
    const wrong = [0, 1, this.clock - 400 * DAY, this.clock + 400 * DAY, 1_600_000_000];
    return `Test <test@example.com> ${this.skewed && random.chance(0.2) ? random.pick(wrong) : this.clock} +0000`;
  }

  private change(files: Map<string, File>) {
    const { random } = this;
    const path = random.pick([...files.keys()]);
    const roll = random.below(100);
    if (path === undefined || roll < 20) return this.addFile(files);
    const { lines } = files.get(path)!;
    if (roll < 28) files.delete(path);
    else if (roll < 44) this.copyDirectory(files, path, { move: roll < 37 });
    else if (lines)
      files.set(path, this.blob(lines.toSpliced(random.below(lines.length), 1, ...this.lines(2))));
  }

  private addFile(files: Map<string, File>) {
    const { random } = this;
    const directory = this.directory(random.below(4));
    const roll = random.below(100);
    if (roll < 6)
      files.set(`${directory}module`, {
        mode: '160000',
        object: random.bytes(this.idLength).toString('hex'),
      });
    else if (roll < 12)
      files.set(`${directory}link`, { mode: '120000', object: this.blob([random.pick(FILES)]).object });
    else {
      const file = this.blob(this.lines(roll < 16 ? 0 : 10 + random.below(60)));
      files.set(directory + random.pick(FILES), roll < 90 ? file : { ...file, mode: '100755' });
    }
  }

  /** Copies or moves a directory that holds `path`, if there is one. */
  private copyDirectory(files: Map<string, File>, path: string, { move }: { move: boolean }) {
    const { random } = this;
    const parents = path.split('/').slice(0, -1);
    if (parents.length === 0) return;
    const from = `${parents.slice(0, 1 + random.below(parents.length)).join('/')}/`;
    const to = this.directory(1 + random.below(2));
    const inside = [...files].filter(([name]) => name.startsWith(from));
    if (move) for (const [name] of inside) files.delete(name);
    if (files.size < 200) for (const [name, file] of inside) files.set(to + name.slice(from.length), file);
  }

  private directory(depth: number) {
    return Array.from({ length: depth }, () => `${this.random.pick(DIRECTORIES)}/`).join('');
  }

  private lines(count: number) {
    return Array.from(
      { length: count },
      () => `line ${this.random.below(2 ** 40).toString(36)} of the text\n`,
    );
  }

  private blob(lines: string[]): File {
    const object = `:${++this.marks}`;
    this.text += `blob\nmark ${object}\n${data(lines.join(''))}`;
    return { mode: '100644', object, lines };
  }
}
