// Gets a clone's objects: from a cached pack and a fetch of what is newer, or else from one plain fetch.
import { createReadStream } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { DhtError, hasCode } from '../../../shared/errors.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import type { Progress } from '../../client/api.ts';
import { fsckChecks } from '../../git/fsck.ts';
import { presentObjects } from '../../git/objects.ts';
import { Quarantine } from '../../git/quarantine.ts';
import { rehashCheckout, rehashTips } from '../../git/rehash.ts';
import { toLines } from '../../git/run.ts';
import { streamChunks } from '../../pack-cache/chunks.ts';
import type { CacheEntry } from '../../pack-cache/entry.ts';
import { hashOf, listPacks, type ListedPack, type PackMetadata } from '../../pack-cache/listing.ts';
import { MAX_RESTARTS, type MachinePacks } from '../../pack-cache/machine-packs.ts';
import { downloadUnverified } from '../../pack-cache/unverified/download.ts';
import type { Exchange, TransferContext } from '../exchange.ts';
import { fetchPack } from '../fetch-pack.ts';

/** These would end a plain fetch too. After any other failure of a cached pack, the clone does without it. */
const FINAL_CODES = ['CANCELLED', 'UNAVAILABLE', 'UNAUTHENTICATED', 'FORBIDDEN'];

interface CloneJob extends TransferContext {
  wants: ObjectId[];
  exchange: Exchange;
  packs: MachinePacks;
  home: string;
  signal: AbortSignal;
  onProgress: (progress: Progress) => void;
  /** Lets git verify the cached pack later. `checkout` is the commit or tag whose files are verified now. */
  verifyLater?: { checkout?: ObjectId };
}

/** `unverified` is the pack's id for the background verifier, if git has yet to verify it. */
interface CloneObjects {
  unverified?: string;
}

/** Puts all objects that the wants reach into a new, empty repository, with their connectivity checked. */
export async function getCloneObjects(job: CloneJob): Promise<CloneObjects> {
  const { connection, packs, signal } = job;
  job.exchange.wants = job.wants;
  for (let restarts = 0; restarts <= MAX_RESTARTS; restarts++) {
    try {
      const objects = await fromCachedPack((await listPacks(connection, signal)).cached, job);
      if (objects) return objects;
      break;
    } catch (error) {
      const { code, message } = DhtError.from(error);
      if (signal.aborted || FINAL_CODES.includes(code)) throw error;
      packs.log(`${connection.displayUrl}: a clone gave up the cached pack: ${message}`);
      if (code !== 'NOT_FOUND') break;
    }
  }
  await CloneAttempt.run(job, (attempt) => attempt.fetchMissing([]));
  return {};
}

/** Returns undefined if no cached pack is suitable. */
async function fromCachedPack(listed: ListedPack[], job: CloneJob): Promise<CloneObjects | undefined> {
  const { packs, config, exchange } = job;
  const current = listed.find(
    ({ metadata, servesClones }) => servesClones && hashOf(metadata) === config.hash,
  );
  const replaced = findReplacedPack(listed, current, job);
  if (replaced && (await fromReplacedPack(replaced.metadata, job))) return {};
  if (!current) return undefined;
  const unverified = job.verifyLater && (await fromUnverifiedPack(current, job));
  if (unverified) return { unverified };

  await CloneAttempt.run(job, async (attempt) => {
    const onReceived = (bytes: number): unknown => (exchange.bytesReceived += bytes);
    try {
      await packs.use(current, { ...job, onReceived }, (entry) => attempt.takeFromCache(entry));
    } catch (error) {
      if (!hasCode(error, 'LIMIT')) throw error;
      await attempt.takeFromCluster(current);
    }
    await attempt.fetchMissing(current.metadata.tips);
  });
  return {};
}

/** Returns the pack's id for the background verifier, or undefined if git is to verify the pack first after all. */
async function fromUnverifiedPack(pack: ListedPack, job: CloneJob): Promise<string | undefined> {
  const { packs, connection, signal } = job;
  if (packs.cache.get(pack.metadata.id)?.complete) return undefined;
  try {
    if (packs.verifier.hasRefused(pack.metadata))
      throw new DhtError('verification-failed', 'it has failed its verification before');
    return await CloneAttempt.run(job, (attempt) => attempt.fillUnverified(pack));
  } catch (error) {
    const { code, message } = DhtError.from(error);
    if (signal.aborted || code === 'NOT_FOUND' || FINAL_CODES.includes(code)) throw error;
    packs.log(`${connection.displayUrl}: a clone verifies the cached pack first after all: ${message}`);
    return undefined;
  }
}

/** A pack in the local cache that the cluster has replaced, if it may save more than it leaves to fetch. */
function findReplacedPack(
  listed: ListedPack[],
  current: ListedPack | undefined,
  { packs: { cache }, connection, config }: CloneJob,
): CacheEntry | undefined {
  if (current && cache.get(current.metadata.id)?.complete) return undefined;
  return cache
    .list()
    .find(
      ({ metadata, state, complete }) =>
        metadata.url === connection.displayUrl &&
        hashOf(metadata) === config.hash &&
        complete &&
        !state.outdated &&
        !listed.some((pack) => pack.metadata.id === metadata.id) &&
        metadata.bytes * 2 >= (current?.metadata.bytes ?? 0),
    );
}

/** Returns false if the pack is damaged, or has history that a clone must not get, such as force-pushed commits. */
function fromReplacedPack(metadata: PackMetadata, job: CloneJob): Promise<boolean> {
  return CloneAttempt.run(job, (attempt) =>
    job.packs.cache.hold(metadata, async (entry) => {
      if (!(await job.packs.verify(entry, job))) return false;
      await attempt.takeFromCache(entry);
      await attempt.fetchMissing(metadata.tips);
      const reachable = await attempt.wantsReach(metadata.tips);
      if (!reachable) entry.update({ outdated: true });
      return reachable;
    }),
  );
}

/**
 * One attempt to fill a clone, in a quarantine: take at most one cached pack, then call `fetchMissing`. Git checks each
 * pack's connectivity while it indexes it, so an object that is present has its whole history and no walk is needed.
 */
class CloneAttempt {
  /** The objects enter the repository unless `work` returns false. */
  static run<T>(job: CloneJob, work: (attempt: CloneAttempt) => Promise<T>): Promise<T> {
    return Quarantine.use(job.repository, job.home, async (quarantine) => {
      const outcome = await work(new CloneAttempt(job, quarantine));
      if (outcome !== false) await quarantine.publish();
      return outcome;
    });
  }

  private constructor(
    private readonly job: CloneJob,
    private readonly quarantine: Quarantine,
  ) {}

  /** The caller must hold the entry and have verified it. */
  async takeFromCache(entry: CacheEntry): Promise<void> {
    const { config } = this.job;
    const checks = fsckChecks(config);
    const checked = checks.length === 0 || isDeepStrictEqual(checks, entry.state.checks);
    // A shared repository needs its own file modes, which a hard link cannot have.
    if (checked && !config.flag('core.sharedrepository')) {
      const files = { pack: entry.path('pack'), idx: entry.path('idx') };
      await this.quarantine.adopt(`pack-${entry.metadata.checksum}`, files);
    } else await this.index(createReadStream(entry.path('pack')));
    this.record(entry.metadata, "The clone began with a cached pack, through this machine's cache.");
  }

  async takeFromCluster(pack: ListedPack): Promise<void> {
    const { connection, exchange, signal } = this.job;
    await this.index(streamChunks(connection, pack, 0, signal));
    exchange.bytesReceived += pack.metadata.bytes;
    this.record(pack.metadata, "The clone began with the cluster's cached pack.");
  }

  /** The whole attempt, with the node's word for the ids in its pack. Returns the pack's id for the background verifier. */
  async fillUnverified(pack: ListedPack): Promise<string> {
    const { job, quarantine } = this;
    const { repository, config, wants, exchange, packs, verifyLater, signal, onProgress } = job;
    const { metadata } = pack;
    const name = `pack-${metadata.checksum}`;
    const paths = { pack: quarantine.path(name, 'pack'), idx: quarantine.path(name, 'idx') };
    const onReceived = (bytes: number): unknown => (exchange.bytesReceived += bytes);
    const index = await downloadUnverified(paths, { ...job, pack, onReceived });
    this.record(
      metadata,
      "The clone began with the cluster's cached pack, and left it to be verified later.",
    );
    await this.fetchMissing(metadata.tips);

    onProgress({ phase: 'Checking the tips and the files to check out' });
    const checks = fsckChecks(config);
    const options = { signal, env: quarantine.env, checksTrees: checks.length > 0 };
    await rehashTips(repository, wants, options);
    if (verifyLater?.checkout) await rehashCheckout(repository, verifyLater.checkout, options);
    return packs.verifier.add({ metadata, index, checks }, paths);
  }

  /** Fetches the wants that are still missing. Of the cached pack's `tips`, only those that it really has are haves. */
  async fetchMissing(tips: ObjectId[]): Promise<void> {
    const { connection, wants, exchange, signal } = this.job;
    const present = await this.present(tips.length > 0 ? [...wants, ...tips] : []);
    const missing = wants.filter((id) => !present.has(id));
    if (missing.length === 0) return;
    const haves = tips.filter((id) => present.has(id));
    const options = { done: true, thin: haves.length > 0 };
    const receive = (pack: AsyncIterable<Buffer>): Promise<string> => this.index(pack);
    await fetchPack(connection, { wants: missing, haves, options, exchange, signal, receive });
    const fetched = await this.present(missing);
    const id = missing.find((want) => !fetched.has(want));
    if (id)
      throw new DhtError('incomplete-history', `the cluster's pack lacks ${id}, which a ref names`, { id });
  }

  /** Whether all of `tips` are reachable from the wants. */
  async wantsReach(tips: ObjectId[]): Promise<boolean> {
    const { repository, wants, signal } = this.job;
    const wanted = new Set(wants);
    const others = tips.filter((id) => !wanted.has(id));
    if (others.length === 0) return true;
    const input = toLines([...others, ...wants.map((id) => `^${id}`)]);
    const args = ['rev-list', '--objects', '--filter=tree:0', '--max-count=1', '--ignore-missing', '--stdin'];
    return (await repository.git(args, { input, signal, env: this.quarantine.env })) === '';
  }

  private index(pack: AsyncIterable<Buffer>): Promise<string> {
    const { config, signal, onProgress } = this.job;
    return this.quarantine.index(pack, { connected: true, checks: fsckChecks(config), signal, onProgress });
  }

  private present(ids: ObjectId[]): Promise<Set<ObjectId>> {
    const { repository, signal } = this.job;
    return presentObjects(repository, ids, { signal, env: this.quarantine.env });
  }

  private record({ objects }: PackMetadata, reason: string): void {
    Object.assign(this.job.exchange, { objects, explanation: { strategy: 'cached-pack', reason } });
  }
}
