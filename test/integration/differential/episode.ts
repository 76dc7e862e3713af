import { deepStrictEqual } from 'node:assert';
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Random } from '../../support/random.ts';
import type { Sandbox } from '../../support/sandbox.ts';
import { wireClient } from '../../support/wire-client.ts';
import { Author } from './author.ts';
import { absoluteDepth, firstWants, GIT_DEEPENS_CORRECTLY } from './deepen.ts';
import { objectsIn, refsIn, shallowsIn, write } from './on-disk.ts';

const SIDES = ['node', 'git'] as const;

/** The two servers have parted in a way that docs/clients.md lists, so the episode cannot go on. */
export class DeliberateDifference extends Error {}

export interface Clone {
  name: string;
  filter?: string;
  refs: Record<string, string>;
  shallows: string[];
  /** Those that it holds on both sides. */
  objects: string[];
}

export interface Outcome {
  status: number | null;
  stdout: string;
  stderr: string;
}

/** One repository on a node and one on Git's own server, each with its clones, to which the same is done. */
export class Episode {
  readonly author: Author;
  readonly clones: Clone[] = [];
  /** The commands so far, for the report of a difference. */
  readonly log: string[] = [];
  /** The servers' refs. */
  refs: Record<string, string> = {};
  client: Awaited<ReturnType<typeof wireClient>>;
  /** Of the last command. */
  failed = false;
  version = 2;
  private made = 0;

  constructor(
    private readonly box: Sandbox,
    private readonly servers: Record<(typeof SIDES)[number] | 'agents', string>,
    private readonly name: string,
    readonly random: Random,
    readonly hash: 'sha1' | 'sha256',
  ) {
    this.author = new Author(random, hash);
  }

  async start() {
    const init = ['init', '-q', '--template=', `--object-format=${this.hash}`];
    await this.box.git('.', ...init, '--bare', this.served);
    this.client = await wireClient(this.box, `${this.servers.agents}/${this.name}.git`);
    await this.client.ask({ create: { objectFormat: this.hash } });
    const clone = this.newClone();
    for (const side of SIDES) {
      await this.box.git('.', ...init, join(this.name, side, clone.name));
      await this.box.git(join(this.name, side, clone.name), 'remote', 'add', 'origin', this.url(side));
    }
    this.clones.push(clone);
    const commits = [this.author.commit([])];
    while (commits.length < 10) {
      const parents = [
        commits.at(-1)!,
        ...this.random.sample(commits.slice(0, -1), this.random.below(4) >> 1),
      ];
      commits.push(this.author.commit(parents));
    }
    for (const id of commits) this.store(clone, id);
    await this.run(clone, ['push', '-q', 'origin', `${commits.at(-1)}:refs/heads/main`]);
  }

  end() {
    this.client?.socket.terminate();
    for (const path of [this.box.path(this.name), this.served])
      rmSync(path, { recursive: true, force: true });
  }

  newClone(filter?: string): Clone {
    return { name: `c${this.made++}`, filter, refs: {}, shallows: [], objects: [] };
  }

  /** Writes a new object, and what a checkout of it would have brought, into both copies of a clone. */
  store(clone: Clone, id: string) {
    const needed = this.author.type(id) === 'tag' ? [id] : this.author.reach([id], [id]);
    for (const object of [...needed].filter((other) => !clone.objects.includes(other))) {
      const file = join('objects', object.slice(0, 2), object.slice(2));
      for (const side of SIDES)
        write(join(this.gitDir(side, clone), file), this.author.objects.get(object)!.stored);
      clone.objects.push(object);
    }
    return id;
  }

  setRef(clone: Clone, name: string, id: string) {
    for (const side of SIDES) write(join(this.gitDir(side, clone), name), `${id}\n`);
    clone.refs[name] = id;
  }

  /**
   * Runs git on both sides, and requires the same outcome, clones and servers. `essence` keeps the part of the
   * output that must agree, and is also given git's.
   */
  async run(
    clone: Clone,
    args: string[],
    essence: (stdout: string, gits: string) => unknown = (stdout) => stdout,
  ) {
    const cloning = args[0] === 'clone';
    this.log.push(`${clone.name}: git -c protocol.version=${this.version} ${args.join(' ')}`);
    const git = (side: (typeof SIDES)[number], given: string[], env = {}) =>
      this.box.quickGit(
        join(this.name, side, cloning ? '' : clone.name),
        [
          '-c',
          `protocol.version=${this.version}`,
          ...given.map((arg) => (arg === 'URL' ? this.url(side) : arg)),
        ],
        { env },
      );
    const deepen = args.find((arg) => arg.startsWith('--deepen='));
    let ours: Outcome, theirs: Outcome;
    if (deepen && !GIT_DEEPENS_CORRECTLY) {
      const trace = this.box.path(this.name, `trace-${this.log.length}`);
      ours = await git('node', args, { GIT_TRACE_PACKET: trace });
      const flags = this.rightDepth(clone, deepen, firstWants(readFileSync(trace, 'utf8')));
      theirs = await git(
        'git',
        args.flatMap((arg) => (arg === deepen ? flags : arg)),
      );
    } else {
      [ours, theirs] = await Promise.all(SIDES.map((side) => git(side, args)));
    }
    this.failed = theirs.status !== 0;
    if (theirs.stdout.includes('shallow update not allowed'))
      throw new DeliberateDifference('a push from a shallow clone whose boundary no ref reaches');
    try {
      const outcome = ({ status, stdout }: Outcome) => ({
        failed: status !== 0,
        output: essence(stdout, theirs.stdout),
      });
      deepStrictEqual(outcome(ours), outcome(theirs));
      if (!(cloning && this.failed)) this.compareClones(clone);
      if (args.includes('push')) await this.compareServers();
    } catch (error) {
      const said = (side: string, { stdout, stderr }: Outcome) => `${side} said:\n${stdout}${stderr}`;
      throw new Error([error.message, said('the node', ours), said('git', theirs)].join('\n'));
    }
  }

  async compareServers() {
    this.refs = refsIn(this.served);
    deepStrictEqual({ served: await this.client.refs() }, { served: this.refs });
  }

  private rightDepth({ shallows }: Clone, deepen: string, wants: string[]) {
    const { author } = this;
    const isCommit = (id: string) => author.type(id) === 'commit';
    const tips = wants.map((id) => this.peeled(id)).filter(isCommit);
    const parents = (id: string) => author.objects.get(id)!.parents;
    return absoluteDepth(Number(deepen.split('=')[1]), tips, shallows, parents);
  }

  private compareClones(clone: Clone) {
    const [ours, theirs] = SIDES.map((side) => this.gitDir(side, clone)).map((gitDir) => ({
      refs: refsIn(gitDir),
      shallows: shallowsIn(gitDir),
      objects: objectsIn(gitDir, this.hash === 'sha1' ? 20 : 32).map((id) => `${this.author.type(id)} ${id}`),
    }));
    // Each server guesses in its own way which trees and blobs a partial clone has, and it asks for the rest.
    const certain = (objects: string[]) =>
      objects.filter((line) => !clone.filter || /^(commit|tag)/.test(line));
    const exact = !clone.filter || !this.clones.includes(clone);
    const compared = (state) => ({ ...state, objects: exact ? state.objects : certain(state.objects) });
    const isExtra = (line: string) => /^(tree|blob)/.test(line) && !theirs.objects.includes(line);
    if (this.gitMayOmit(clone)) ours.objects = ours.objects.filter((line) => !isExtra(line));
    // A tag comes with its target, and either server may send again an object that the clone has.
    const isStray = (line: string) =>
      line.startsWith('tag ') && clone.objects.includes(this.peeled(line.slice(4)));
    for (const [one, other] of [
      [ours, theirs],
      [theirs, ours],
    ])
      one.objects = one.objects.filter((line) => !isStray(line) || other.objects.includes(line));
    deepStrictEqual(compared(ours), compared(theirs));
    const objects = ours.objects.filter((line) => theirs.objects.includes(line));
    Object.assign(clone, { ...ours, objects: objects.map((line) => line.split(' ')[1]) });
  }

  /** With a depth that is combined, or a tagged tree, what git sends depends on where it first meets an object. */
  private gitMayOmit({ filter = '' }: Clone) {
    const tagsTree = Object.values(this.refs).some((id) => this.author.type(this.peeled(id)) === 'tree');
    return filter.includes('tree:') && (filter.startsWith('combine:') || tagsTree);
  }

  private peeled(id: string): string {
    const { author } = this;
    return author.type(id) === 'tag' ? this.peeled(author.objects.get(id)!.links[0]) : id;
  }

  private get served() {
    return this.box.path('served', `${this.name}.git`);
  }

  private url(side: (typeof SIDES)[number]) {
    return `${this.servers[side]}/${this.name}.git`;
  }

  private gitDir(side: string, { name }: Clone) {
    return this.box.path(this.name, side, name, '.git');
  }
}
