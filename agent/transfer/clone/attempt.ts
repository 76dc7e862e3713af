import { createReadStream } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { DhtError } from '../../../shared/errors.ts';
import type { ObjectId } from '../../../shared/git/object-id.ts';
import type { Progress } from '../../client/api.ts';
import type { Connection } from '../../remote/connection.ts';
import type { Exchange } from '../exchange.ts';
import { fetchPack } from '../fetch-pack.ts';
import { streamChunks } from '../../pack-cache/chunks.ts';
import type { CacheEntry } from '../../pack-cache/entry.ts';
import type { ListedPack, PackFacts } from '../../pack-cache/listing.ts';
import type { MachinePacks } from '../../pack-cache/machine-packs.ts';
import type { GitConfig } from '../../git/config.ts';
import { fsckChecks } from '../../git/fsck.ts';
import { toLines } from '../../git/run.ts';
import { presentObjects } from '../../git/objects.ts';
import { Quarantine } from '../../git/quarantine.ts';
import type { Repository } from '../../git/repository.ts';

export interface CloneDownload {
  /** New and empty. */
  repository: Repository;
  config: GitConfig;
  connection: Connection;
  exchange: Exchange;
  packs: MachinePacks;
  home: string;
  signal: AbortSignal;
  onProgress: (progress: Progress) => void;
}

/**
 * One way to fill a clone: at most one cached pack, then the rest. Git follows every link of each pack while
 * it indexes. So an object that is present has its whole history, and no walk is needed to prove it.
 */
export class Attempt {
  /** The repository gets the objects only if `work` gives true. */
  static async run(context: CloneDownload, work: (attempt: Attempt) => Promise<boolean>): Promise<boolean> {
    const quarantine = await Quarantine.open(context.repository, context.home);
    try {
      const succeeded = await work(new Attempt(context, quarantine));
      if (succeeded) await quarantine.publish();
      return succeeded;
    } finally {
      await quarantine.close();
    }
  }

  private constructor(
    private readonly context: CloneDownload,
    private readonly quarantine: Quarantine,
  ) {}

  /** Takes a pack that the caller holds and knows to be sound. */
  async takeFromCache(entry: CacheEntry): Promise<void> {
    const { config } = this.context;
    const checks = fsckChecks(config);
    const checked = checks.length === 0 || isDeepStrictEqual(checks, entry.state.checks);
    // A shared repository needs files with modes of its own.
    if (checked && !config.flag('core.sharedrepository')) {
      const files = { pack: entry.path('pack'), idx: entry.path('idx') };
      await this.quarantine.adopt(`pack-${entry.facts.checksum}`, files);
    } else await this.index(createReadStream(entry.path('pack')));
    this.record(entry.facts, "The clone began with a cached pack, through this machine's cache.");
  }

  async takeFromCluster(pack: ListedPack): Promise<void> {
    const { connection, exchange, signal } = this.context;
    await this.index(streamChunks(connection, pack, 0, signal));
    exchange.bytesReceived += pack.facts.bytes;
    this.record(pack.facts, "The clone began with the cluster's cached pack.");
  }

  /** Fetches the wants that are not here yet. Of the `tips` that a pack claims, only those it holds count. */
  async fetchRest(wants: ObjectId[], tips: ObjectId[]): Promise<void> {
    const { connection, exchange, signal } = this.context;
    const present = await this.present(tips.length > 0 ? [...wants, ...tips] : []);
    const missing = wants.filter((id) => !present.has(id));
    if (missing.length === 0) return;
    const haves = tips.filter((id) => present.has(id));
    await fetchPack(connection, {
      wants: missing,
      haves,
      options: { done: true, thin: haves.length > 0 },
      exchange,
      signal,
      receive: (pack) => this.index(pack),
    });
    const fetched = await this.present(missing);
    const absent = missing.find((id) => !fetched.has(id));
    if (absent)
      throw new DhtError('incomplete-history', `the cluster's pack lacks ${absent}, which a ref names`);
  }

  /** Whether `wants` reach all of `tips`. */
  async reaches(wants: ObjectId[], tips: ObjectId[]): Promise<boolean> {
    const { repository, signal } = this.context;
    const wanted = new Set(wants);
    const doubtful = tips.filter((id) => !wanted.has(id));
    if (doubtful.length === 0) return true;
    const input = toLines([...doubtful, ...wants.map((id) => `^${id}`)]);
    const args = ['rev-list', '--objects', '--filter=tree:0', '--max-count=1', '--ignore-missing', '--stdin'];
    return (await repository.git(args, { input, signal, env: this.quarantine.env })) === '';
  }

  private index(pack: AsyncIterable<Buffer>): Promise<string> {
    const { config, signal, onProgress } = this.context;
    return this.quarantine.index(pack, { connected: true, checks: fsckChecks(config), signal, onProgress });
  }

  private present(ids: ObjectId[]): Promise<Set<ObjectId>> {
    const { repository, signal } = this.context;
    return presentObjects(repository, ids, { signal, env: this.quarantine.env });
  }

  private record({ objects }: PackFacts, reason: string): void {
    Object.assign(this.context.exchange, { objects, explanation: { strategy: 'cached-pack', reason } });
  }
}
