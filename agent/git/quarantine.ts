import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { removeFolder } from '../../platform/remove-folder.ts';
import { DhtError } from '../../shared/errors.ts';
import type { HashAlgorithm } from '../../shared/git/object.ts';
import type { Progress } from '../client/api.ts';
import { pathKey } from '../client/paths.ts';
import { resolveFsckFlags, SAFE_TREES } from './fsck.ts';
import { boundedPack, MAX_OBJECT } from './limits.ts';
import { linkOrCopy, PACK_FILES, packFileMode, packNames, type PackPaths } from './pack-files.ts';
import { Repository } from './repository.ts';
import { parseProgress, runGit } from './run.ts';

interface IndexOptions {
  /** Marks the pack as one whose missing objects a remote has promised. */
  promisor?: boolean;
  /** Refuses a pack that links to an object which neither it nor the repository holds. */
  connected?: boolean;
  checks?: string[];
  signal?: AbortSignal;
  onProgress?: (progress: Progress) => void;
}

// The names of quarantine folders and the text of .keep files identify the agent's home and this run of the agent, so
// an agent removes only what its own earlier runs left. `git prune` also removes old folders that start with tmp_.
const THIS_RUN = `-${randomBytes(4).toString('hex')}`;
const folderPrefix = (home: string): string => `tmp_objdir-git-dht-${pathKey(home)}`;
const keepPrefix = (home: string): string => `git-dht ${pathKey(home)}`;
const keepMessage = (home: string): string => keepPrefix(home) + THIS_RUN;
const isLeftOver = (text: string, prefix: string): boolean =>
  text.startsWith(prefix) && !text.startsWith(prefix + THIS_RUN);

/**
 * Asks glibc for transparent huge pages, unless the user's own value says otherwise. To check connectivity, git looks up
 * each link in a table of all objects, and with millions of them larger pages save 7% of its CPU. Other systems ignore this.
 */
function hugePages(): NodeJS.ProcessEnv {
  return { GLIBC_TUNABLES: ['glibc.malloc.hugetlb=1', process.env.GLIBC_TUNABLES ?? []].flat().join(':') };
}

/** Adds advice to an error of git that only the agent's own limit or checks have caused. It matches git's words. */
function withAdvice(error: unknown, checks: string[]): unknown {
  const failure = DhtError.from(error);
  const { message } = failure;
  if (/attempting to allocate \d+ over limit/.test(message))
    return MAX_OBJECT.refusal("an object of the node's pack, or its table of objects, exceeds");
  if (!checks.includes(SAFE_TREES) || !message.includes('fsck error')) return error;
  return failure.withMessage(`${message}\nto accept such objects, set fetch.fsckObjects to false`);
}

/**
 * A private object folder, where packs are indexed and checked before the repository can see them.
 * Within `use`, add packs with `index` or an `adopt` method, `publish` them, and write the refs.
 */
export class Quarantine {
  /** The packs that are shared with the pack cache. */
  private readonly adopted = new Set<string>();
  private readonly keeps: string[] = [];

  static async use<T>(
    repository: Repository,
    home: string,
    work: (quarantine: Quarantine) => Promise<T>,
  ): Promise<T> {
    const quarantine = await Quarantine.open(repository, home);
    return work(quarantine).finally(() => quarantine.close());
  }

  /** The caller must `close` it. */
  static async open(repository: Repository, home: string): Promise<Quarantine> {
    const folder = await fs.mkdtemp(join(repository.objectFolder, `${folderPrefix(home)}${THIS_RUN}-`));
    try {
      await Promise.all(['info', 'pack'].map((name) => fs.mkdir(join(folder, name))));
      await fs.writeFile(join(folder, 'info/alternates'), '..\n');
    } catch (error) {
      await removeFolder(folder);
      throw error;
    }
    return new Quarantine(repository, home, folder);
  }

  /** Opens one in a new bare repository at `path`. Git can check that a pack is self-contained only where no other object is. */
  static async openEmpty(
    path: string,
    hash: HashAlgorithm,
    home: string,
    signal: AbortSignal,
  ): Promise<Quarantine> {
    await runGit(['init', '--quiet', '--bare', '--template=', `--object-format=${hash.name}`, '--', path], {
      signal,
    });
    return Quarantine.open(new Repository(path), home);
  }

  /** Removes what a killed agent left. Returns the published packs whose .keep files it had not yet removed. */
  static async sweep(repository: Repository, home: string): Promise<string[]> {
    const { objectFolder, packFolder } = repository;
    const folders = (await fs.readdir(objectFolder)).filter((name) => isLeftOver(name, folderPrefix(home)));
    for (const name of folders) await removeFolder(join(objectFolder, name));
    const recovered: string[] = [];
    const files = await fs.readdir(packFolder).catch(() => []);
    for (const file of files.filter((name) => name.endsWith('.keep'))) {
      const message = await fs.readFile(join(packFolder, file), 'utf8').catch(() => '');
      if (!isLeftOver(message, keepPrefix(home))) continue;
      const pack = file.slice(0, -'.keep'.length);
      const published = existsSync(join(packFolder, `${pack}.idx`));
      if (published) recovered.push(pack);
      for (const kind of published ? ['keep'] : PACK_FILES.toReversed())
        await fs.rm(join(packFolder, `${pack}.${kind}`), { force: true });
    }
    return recovered;
  }

  private constructor(
    private readonly repository: Repository,
    private readonly home: string,
    private readonly folder: string,
  ) {}

  /** Makes a git command see the quarantined objects as well as the repository's. */
  get env(): NodeJS.ProcessEnv {
    return { GIT_OBJECT_DIRECTORY: this.folder };
  }

  /** Has `git index-pack` compute every object id in `pack`. Returns its name, such as `pack-1a2b…`. */
  async index(pack: AsyncIterable<Buffer>, options: IndexOptions = {}): Promise<string> {
    const { promisor, connected, checks = [], signal, onProgress } = options;
    const flags = await resolveFsckFlags(checks);
    const args = ['index-pack', '--stdin', '--fix-thin', `--keep=${keepMessage(this.home)}`, ...flags];
    // The agent compares a node's index with git's, so pack.indexVersion must not apply.
    args.push('--index-version=2');
    if (promisor) args.push('--promisor');
    if (connected) args.push('--check-self-contained-and-connected');
    if (onProgress) args.push('-v');
    let bytes = 0;
    const bounded = boundedPack(pack, this.folder);
    async function* counted(): AsyncGenerator<Buffer> {
      for await (const part of bounded) {
        bytes += part.length;
        yield part;
      }
    }
    const onStderr = (text: string): void => {
      for (const progress of parseProgress(text))
        onProgress?.({ ...progress, bytes: progress.phase === 'Receiving objects' ? bytes : undefined });
    };
    // Exit status 1 means that the pack refers to objects outside it, which the repository has.
    const alsoSuccess = connected ? 1 : undefined;
    const env = { ...this.env, ...(connected && hugePages()), GIT_ALLOC_LIMIT: String(MAX_OBJECT.bytes) };
    const indexing = this.repository.git(args, { input: counted(), env, signal, onStderr, alsoSuccess });
    const output = await indexing.catch((error: unknown) => Promise.reject(withAdvice(error, checks)));
    return `pack-${/\t([0-9a-f]+)/.exec(output)![1]}`;
  }

  /** Adds a pack that git has indexed elsewhere. Its files are hard-linked, or copied if that fails. */
  async adopt(pack: string, files: PackPaths): Promise<void> {
    for (const kind of ['pack', 'idx'] as const) await linkOrCopy(files[kind], this.path(pack, kind));
    this.adopted.add(pack);
  }

  /** Packs what `git fetch` has written to the quarantine as loose objects. Returns the folder of the packs. */
  async adoptFetched(signal: AbortSignal): Promise<string> {
    // A server without the smart protocol sends loose objects.
    let loose = '';
    const fanOut = (await fs.readdir(this.folder)).filter((name) => /^[0-9a-f]{2}$/.test(name));
    for (const start of fanOut) {
      const names = await fs.readdir(join(this.folder, start));
      for (const rest of names) if (/^[0-9a-f]+$/.test(rest)) loose += `${start}${rest}\n`;
    }
    if (loose) {
      const options = { input: loose, env: this.env, signal };
      await this.index(this.repository.stream(['pack-objects', '--stdout', '--quiet'], options), { signal });
      for (const start of fanOut) await removeFolder(join(this.folder, start));
    }
    return join(this.folder, 'pack');
  }

  path(pack: string, kind: string): string {
    return join(this.folder, 'pack', `${pack}.${kind}`);
  }

  /**
   * Moves all packs into the repository and returns the new ones. Until `close`, .keep files protect them. Git may have
   * written more than it was given: since 2.48 a partial clone's own objects that a new pack links to get a promisor
   * pack, without which `git gc` deletes them.
   */
  async publish(): Promise<string[]> {
    const { packFolder } = this.repository;
    if (!existsSync(packFolder)) await fs.mkdir(packFolder);
    const added: string[] = [];
    const mode = await packFileMode(packFolder);
    const packs = await packNames(join(this.folder, 'pack'));
    for (const pack of packs) {
      await fs.writeFile(this.path(pack, 'keep'), `${keepMessage(this.home)}\n`);
      for (const kind of PACK_FILES) {
        const from = this.path(pack, kind);
        const to = join(packFolder, `${pack}.${kind}`);
        // A pack's name is its checksum, so a file that is already there has the same content.
        if (!existsSync(from) || existsSync(to)) continue;
        // The agent's umask is not the user's. Some file systems have no modes.
        if (['pack', 'rev', 'idx'].includes(kind) && !this.adopted.has(pack))
          await fs.chmod(from, mode).catch(() => {});
        await fs.rename(from, to);
        if (kind === 'keep') this.keeps.push(to);
        if (kind === 'idx') added.push(pack);
      }
    }
    return added;
  }

  async close(): Promise<void> {
    await Promise.all([removeFolder(this.folder), ...this.keeps.map((keep) => fs.rm(keep, { force: true }))]);
  }
}
