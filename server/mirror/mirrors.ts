import { randomBytes } from 'node:crypto';
import pLimit from 'p-limit';
import { coalesce } from '../../shared/async/coalesce.ts';
import { DhtError } from '../../shared/errors.ts';
import { ago } from '../../shared/format.ts';
import { holding, waitForLock } from '../backend/locks.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { getRecord, putRecord, stored, unixTime } from '../backend/records.ts';
import type { PushProcessor } from '../push/push.ts';
import { chooseDefaultBranch } from '../repository/ref-transaction.ts';
import type { Job, Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { parseUpstream, type Address, type Protocol } from './address.ts';
import { syncRefs } from './sync.ts';
import { withUpstream, type Upstream } from './upstream.ts';

const CONCURRENT_SYNCS = 4;
const DEFAULT_INTERVAL_SECONDS = 60;
export const MIRRORS = 'mirrors/';
export const SYNCS = 'syncs/';

export interface MirrorRequest {
  upstream: string;
  intervalSeconds: number;
}

export type MirrorSettings = MirrorRequest & { webhookSecret: string };

/**
 * Starts, syncs and stops mirrors on this node. Their state is in the metadata store, and a lock there lets one node
 * at a time sync each. Background syncs end when `stopping` aborts.
 */
export class Mirrors {
  private readonly limit = pLimit(CONCURRENT_SYNCS);
  private readonly backgroundSyncs = new WeakMap<Repository, () => Promise<boolean>>();

  constructor(
    private readonly meta: MetadataStore,
    private readonly pushes: PushProcessor,
    private readonly protocols: readonly Protocol[],
    private readonly stopping: AbortSignal,
  ) {}

  /** Parses an upstream's URL, and refuses it if this node may not use its protocol. */
  parse(upstream: string): Address {
    return parseUpstream(upstream, this.protocols);
  }

  /** Makes a new or empty repository a mirror, or changes a mirror's settings, and syncs it. */
  async start(job: Job, seen: Snapshot, given: MirrorRequest): Promise<MirrorSettings> {
    const { repository } = job;
    const { url } = this.parse(given.upstream);
    await repository.queue.commit(seen, (draft) => {
      if (!draft.upstream && draft.packs.length > 0) {
        const risk = `${repository.name} has content, whose refs a mirror would overwrite`;
        const data = { repository: repository.name };
        throw new DhtError('repository-exists', `${risk}; choose another name, or delete it first`, data);
      }
      if (draft.version === 0) chooseDefaultBranch(draft, [], ++draft.version);
      draft.upstream = url;
    });
    const old = await readSettings(this.meta, repository.knownId);
    const settings = {
      webhookSecret: old?.webhookSecret || randomBytes(24).toString('hex'),
      intervalSeconds: given.intervalSeconds || old?.intervalSeconds || DEFAULT_INTERVAL_SECONDS,
    };
    const key = MIRRORS + (await repository.id());
    await putRecord(this.meta, key, stored.Mirror, { upstream: given.upstream, ...settings });
    await this.sync(job);
    return { upstream: url, ...settings };
  }

  /** The repository keeps its refs and history, and accepts pushes from now on. */
  async stop(repository: Repository, seen: Snapshot): Promise<void> {
    if (!seen.manifest.upstream && !(await readSettings(this.meta, repository.knownId))) {
      const message = `${repository.name} is not a mirror, so there is nothing to stop`;
      throw new DhtError('not-a-mirror', message, { repository: repository.name });
    }
    await repository.queue.commit(seen, (draft) => (draft.upstream = ''));
    const id = await repository.id();
    await this.meta.transact({ expect: [], delete: [MIRRORS + id, SYNCS + id] });
  }

  /** Resolves to whether a sync that began after this call succeeded. The health report says why one failed. */
  syncInBackground(repository: Repository): Promise<boolean> {
    const job = { repository, signal: this.stopping };
    const run = (): Promise<boolean> =>
      this.limit(() => this.sync(job)).then(
        () => true,
        () => false,
      );
    if (!this.backgroundSyncs.has(repository)) this.backgroundSyncs.set(repository, coalesce(run));
    return this.backgroundSyncs.get(repository)!();
  }

  /** A line for those who fetch from a mirror whose last sync failed, and otherwise the empty string. */
  async warning(repository: Repository, { manifest }: Snapshot): Promise<string> {
    if (!manifest.upstream) return '';
    const { synced, problem } = await lastSync(this.meta, repository);
    const state = synced ? `was last in sync ${ago(synced * 1000)}` : 'has never been in sync';
    return problem && `warning: this mirror ${state}: ${problem}\n`;
  }

  private async sync(job: Job): Promise<void> {
    const { meta } = this;
    const { repository } = job;
    const lock = await waitForLock({ meta, name: `mirror/${await repository.id()}`, signal: job.signal });
    await holding(lock, async (signal) => {
      const started = unixTime();
      // The snapshot is read before the upstream, so if a later sync commits first, these updates are refused.
      const snapshot = await repository.snapshot();
      try {
        const settings = await readSettings(meta, repository.knownId);
        const address = settings && this.parse(settings.upstream);
        if (!address || address.url !== snapshot.manifest.upstream) return;
        const sync = (from: Upstream): Promise<void> =>
          syncRefs(this.pushes, { ...job, signal }, snapshot, from);
        await repository.whilePinned(snapshot, () => withUpstream(address, signal, sync));
        await recordSync(meta, repository, started);
      } catch (error) {
        if (!signal.aborted) await recordSync(meta, repository, started, DhtError.from(error).message);
        throw error;
      }
    });
  }
}

/** `id` is the repository's, if it has one. */
export async function readSettings(meta: MetadataStore, id?: string): Promise<stored.Mirror | undefined> {
  return id === undefined ? undefined : getRecord(meta, MIRRORS + id, stored.Mirror);
}

export async function lastSync(meta: MetadataStore, repository: Repository): Promise<stored.MirrorSync> {
  const key = SYNCS + (await repository.id());
  return (await getRecord(meta, key, stored.MirrorSync)) ?? new stored.MirrorSync();
}

/** `started` is when the upstream was asked, in Unix seconds. Without a problem, the mirror was in sync at that time. */
export async function recordSync(
  meta: MetadataStore,
  repository: Repository,
  started: number,
  problem = '',
): Promise<void> {
  const synced = problem ? (await lastSync(meta, repository)).synced : started;
  await putRecord(meta, SYNCS + (await repository.id()), stored.MirrorSync, { synced, problem });
}
