import { randomBytes } from 'node:crypto';
import pLimit from 'p-limit';
import { RateLimits, retryAfterMs } from '../../platform/http/rate-limit.ts';
import { coalesce } from '../../shared/async/coalesce.ts';
import { DhtError, ignoring } from '../../shared/errors.ts';
import type { Stores } from '../backend/installation.ts';
import { holding, waitForLock } from '../backend/locks.ts';
import { putRecord, stored, unixTime } from '../backend/records.ts';
import type { PushProcessor } from '../push/push.ts';
import { MAIN, setHead } from '../repository/default-branch.ts';
import type { Problems } from '../repository/problems.ts';
import type { Job, Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { parseUpstream, type Address, type AllowedUpstreams } from './address.ts';
import { lastSync, MIRRORS, SettingsStore, SYNCS, type StoredSettings } from './records.ts';
import { RefusedRefs } from './refused-refs.ts';
import { syncRefs } from './sync.ts';

const CONCURRENT_SYNCS = 4;
const DEFAULT_INTERVAL_SECONDS = 60;

export interface MirrorRequest {
  upstream: string;
  intervalSeconds: number;
  /** Succeed even if some refs cannot follow. */
  allowRefused: boolean;
}

export type MirrorSettings = StoredSettings & { refused: string };

interface Dependencies extends Pick<Stores, 'meta' | 'keyring'> {
  pushes: PushProcessor;
  problems: Problems;
  allowed: AllowedUpstreams;
}

/** How a sync has ended: with a `failure`, or else with the refs in sync, except for any that `refused` describes. */
type Outcome = { failure: DhtError } | { started: number; refused: string };

/**
 * Starts, syncs and stops mirrors on this node. Their state is in the metadata store, and a lock there lets one node
 * at a time sync each. Background syncs end when `stopping` aborts.
 */
export class Mirrors {
  readonly settings: SettingsStore;
  private readonly limit = pLimit(CONCURRENT_SYNCS);
  private readonly backgroundSyncs = new WeakMap<Repository, () => Promise<boolean>>();
  private readonly refusedRefs = new WeakMap<Repository, RefusedRefs>();
  private readonly rateLimits = new RateLimits();

  constructor(
    private readonly dependencies: Dependencies,
    private readonly stopping: AbortSignal,
  ) {
    this.settings = new SettingsStore(dependencies);
  }

  /** Parses an upstream's URL, and refuses it if this node may not mirror it. */
  parse(upstream: string): Address {
    return parseUpstream(upstream, this.dependencies.allowed);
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
      if (draft.version === 0) setHead(draft, MAIN, ++draft.version);
      draft.upstream = url;
    });
    // Settings that cannot be read are replaced.
    const old = await this.settings.read(repository.knownId).catch(ignoring('CORRUPT'));
    const settings = {
      webhookSecret: old?.webhookSecret || randomBytes(24).toString('hex'),
      intervalSeconds: given.intervalSeconds || old?.intervalSeconds || DEFAULT_INTERVAL_SECONDS,
    };
    await this.settings.write(await repository.id(), { upstream: given.upstream, ...settings });
    this.refusedRefs.delete(repository);
    const refused = await this.sync(job);
    if (refused && !given.allowRefused) throw new DhtError('mirror-refs-refused', refused);
    return { upstream: url, ...settings, refused };
  }

  /**
   * The repository keeps its refs and history, and accepts pushes from now on. With `prepare`, it stops
   * only at a version that this has been called for.
   */
  async stop(
    repository: Repository,
    seen: Snapshot,
    prepare?: (snapshot: Snapshot) => Promise<void>,
  ): Promise<void> {
    const { meta, problems } = this.dependencies;
    const id = await repository.id();
    if (!seen.manifest.upstream && !(await meta.get(MIRRORS + id))) {
      const message = `${repository.name} is not a mirror, so there is nothing to stop`;
      throw new DhtError('not-a-mirror', message, { repository: repository.name });
    }
    for (let snapshot = seen; snapshot.manifest.upstream;) {
      await prepare?.(snapshot);
      const { version } = snapshot.manifest;
      ({ snapshot } = await repository.queue.commit(snapshot, (draft) => {
        if (!prepare || draft.version === version) draft.upstream = '';
      }));
    }
    await meta.transact({ expect: [], delete: [MIRRORS + id, SYNCS + id] });
    for (const kind of ['mirror', 'mirror-refs'] as const) await problems.report(repository, kind, undefined);
  }

  /**
   * Resolves to whether a sync that began after this call has read the upstream. A failure becomes one of the
   * repository's problems. No sync begins while the upstream has asked for a wait.
   */
  syncInBackground(repository: Repository): Promise<boolean> {
    const run = async (): Promise<boolean> => {
      if ((await this.waitMs(repository)) > 0) return false;
      await this.limit(() => this.sync({ repository, signal: this.stopping }));
      return true;
    };
    if (!this.backgroundSyncs.has(repository))
      this.backgroundSyncs.set(
        repository,
        coalesce(() => run().catch(() => false)),
      );
    return this.backgroundSyncs.get(repository)!();
  }

  /** How much longer the upstream wants to be left alone. It may have told another mirror, or another node. */
  async waitMs(repository: Repository): Promise<number> {
    const { upstream } = (await repository.snapshot()).manifest;
    const { retryAt } = await lastSync(this.dependencies.meta, repository);
    return Math.max(this.rateLimits.remainingMs(upstream), retryAt * 1000 - Date.now());
  }

  /** Records that the upstream was as at the last sync when it was asked at `started`, in Unix seconds. */
  async recordUnchanged(repository: Repository, started: number): Promise<void> {
    const refused = this.dependencies.problems.of(repository).find(({ kind }) => kind === 'mirror-refs');
    await this.record(repository, { started, refused: refused?.message ?? '' });
  }

  async record(repository: Repository, outcome: Outcome): Promise<void> {
    const { meta, problems } = this.dependencies;
    const key = SYNCS + (await repository.id());
    const { upstream } = (await repository.snapshot()).manifest;
    // The mirror may have been stopped meanwhile.
    if (!upstream) return;
    if ('failure' in outcome) {
      const { failure } = outcome;
      this.rateLimits.note(upstream, failure);
      const { synced } = await lastSync(meta, repository);
      const retryAt = retryAfterMs(failure) && Math.ceil((Date.now() + retryAfterMs(failure)) / 1000);
      await putRecord(meta, key, stored.MirrorSync, { synced, problem: failure.message, retryAt });
      return problems.report(repository, 'mirror', failure.message, synced);
    }
    const { started, refused } = outcome;
    await putRecord(meta, key, stored.MirrorSync, {
      synced: started,
      problem: refused,
      partial: refused !== '',
    });
    await problems.report(repository, 'mirror', undefined);
    await problems.report(repository, 'mirror-refs', refused || undefined);
  }

  /** Returns a description of the refs that cannot follow, or the empty string. */
  private async sync(job: Job): Promise<string> {
    const { meta, pushes } = this.dependencies;
    const { repository } = job;
    const lock = await waitForLock({ meta, name: `mirror/${await repository.id()}`, signal: job.signal });
    return holding(lock, async (signal) => {
      const started = unixTime();
      const snapshot = await repository.snapshot();
      try {
        const settings = await this.settings.read(repository.knownId);
        const address = settings && this.parse(settings.upstream);
        if (!address || address.url !== snapshot.manifest.upstream) return '';
        const known = this.refusedRefs.get(repository) ?? new RefusedRefs();
        this.refusedRefs.set(repository, known);
        await repository.whilePinned(snapshot, () => syncRefs({ ...job, signal, pushes, address }, known));
        const refused = known.describe();
        await this.record(repository, { started, refused });
        return refused;
      } catch (error) {
        if (!signal.aborted) await this.record(repository, { failure: DhtError.from(error) });
        throw error;
      }
    });
  }
}
