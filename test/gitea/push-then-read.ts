// Seeded pairs of a push to the host and a read through the cache, from several writers at once.
import { appendFileSync, rmSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { basicAuthorization, type Login } from '../support/gitea.ts';
import { Random } from '../support/random.ts';
import type { Sandbox } from '../support/sandbox.ts';
import { machine, type Host } from './host.ts';

const WRITERS = 4;
const NAME = 'moving';
const FORMAT = '--format=%(objectname) %(refname)';

type Refs = Record<string, string>;

const parseRefs = (listing: string): Refs =>
  Object.fromEntries([...listing.matchAll(/^(\w+)\s(\S+)$/gm)].map(([, id, ref]) => [ref, id]));

/** Changes refs whose names hold `/NAME/`, which no other writer touches, so it knows what a read must show of them. */
class Writer {
  readonly refs: Refs = {};
  private changes = 0;
  private readonly random: Random;

  constructor(
    private readonly own: Sandbox,
    private readonly name: string,
    private readonly urls: { host: string; cache: string },
    seed: string,
  ) {
    this.random = new Random(`${seed} ${name}`);
  }

  /** Returns what it did. */
  async push() {
    const { random, refs, name } = this;
    const kind = random.pick(['heads', 'heads', 'heads', 'tags', 'changes']);
    const ref = `refs/${kind}/${name}/${random.below(3)}`;
    const action = refs[ref] ? random.pick(['advance', 'advance', 'rewrite', 'rewind', 'delete']) : 'create';
    const parent = { create: 'main', advance: `${refs[ref]}^0`, rewrite: 'main' }[action];
    let id = '';
    if (parent) id = await this.commitOn(parent);
    if (action === 'rewind')
      id = await this.own.git(name, 'rev-list', '-2', refs[ref]).then((ids) => ids.slice(-40));
    if (id && kind === 'tags' && random.chance(0.5)) {
      await this.own.git(name, 'tag', '-fam', `tag ${++this.changes}`, 'annotated', id);
      id = await this.own.git(name, 'rev-parse', 'annotated');
    }
    const via = random.chance(0.15) ? 'cache' : 'host';
    await this.own.git(name, 'push', '-q', this.urls[via], `+${id}:${ref}`);
    if (id) refs[ref] = id;
    else delete refs[ref];
    return `${action} ${ref} at the ${via}`;
  }

  /** Returns how it read, and what it saw of its refs. */
  async read() {
    const { random, name, own } = this;
    const version = random.pick([0, 2]);
    const how = random.pick(['ls-remote', 'fetch', 'fetch', 'shallow fetch']);
    const git = (cwd: string, ...args: string[]) =>
      own.git(cwd, '-c', `protocol.version=${version}`, ...args);
    let listing: string;
    if (how === 'ls-remote') {
      listing = await git('.', 'ls-remote', '--refs', this.urls.cache);
    } else {
      const folder = `${name}-${how.replace(' ', '-')}.git`;
      const depth = how === 'fetch' ? [] : ['--depth=1'];
      if (how !== 'fetch') rmSync(own.path(folder), { recursive: true, force: true });
      await git('.', 'init', '-q', '--bare', '--template=', folder);
      await git(folder, 'fetch', '-q', '--prune', ...depth, this.urls.cache, '+refs/*:refs/*');
      listing = await git(folder, 'for-each-ref', FORMAT);
    }
    const seen = Object.entries(parseRefs(listing)).filter(([ref]) => ref.includes(`/${name}/`));
    return { how: `${how}, version ${version}`, seen: Object.fromEntries(seen) };
  }

  private async commitOn(parent: string) {
    await this.own.git(this.name, 'checkout', '-q', '--detach', parent);
    return this.own.commit(this.name, { file: `${this.name} ${++this.changes}\n` });
  }
}

/** Runs `count` pairs, and describes each stale read. It fails if any command fails. */
export async function pushThenRead(box: Sandbox, host: Host, login: Login, count: number, seed: string) {
  await host.addRepository(NAME, login);
  await host.push(NAME, { file: 'first\n' });
  // The hooks would only delay each acknowledgement, and so give a cache more time to catch up.
  host.removeHooks(NAME);
  appendFileSync(
    box.path(host.gitea.folderOf(`team/${NAME}`), 'config'),
    '[core]\npackedRefsTimeout = -1\n[receive]\nautogc = false\n',
  );
  const own = machine(box);
  appendFileSync(
    own.path('.gitconfig'),
    `[http]\nextraHeader = Authorization: ${basicAuthorization(login)}\n`,
  );
  // The pushes avoid the link, for the same reason.
  const urls = { host: `${host.gitea.url}/team/${NAME}.git`, cache: `${host.cache}/team/${NAME}.git` };
  const result = { pairs: 0, stale: [] as object[] };

  async function write(at: number) {
    const name = `writer-${at}`;
    await own.git('.', 'clone', '-q', '--single-branch', '--no-tags', urls.host, name);
    const writer = new Writer(own, name, urls, seed);
    for (let pair = at; pair < count; pair += WRITERS) {
      const push = await writer.push();
      const { how, seen } = await writer.read();
      if (!isDeepStrictEqual(seen, writer.refs))
        result.stale.push({ pair, push, how, seen, pushed: { ...writer.refs } });
      result.pairs++;
    }
  }

  // These keep requests under way during each push, whose answers a cache might wrongly share with a later read.
  let writing = true;
  async function keepListing(version: number) {
    while (writing)
      await own.git('.', '-c', `protocol.version=${version}`, 'ls-remote', '--refs', urls.cache);
  }
  const writers = Promise.all(Array.from({ length: WRITERS }, (_, at) => write(at))).finally(
    () => (writing = false),
  );
  await Promise.all([writers, keepListing(0), keepListing(2)]);
  return result;
}
