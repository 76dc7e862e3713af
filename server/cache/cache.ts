import { LRUCache } from 'lru-cache';
import type { Registry } from 'prom-client';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { INFINITE_DEPTH } from '../fetch/deepen.ts';
import type { HostTarget } from '../host/client.ts';
import type { HostCredentials } from '../host/credentials.ts';
import { listRepositories } from '../repository/catalog.ts';
import { Admissions } from './admissions.ts';
import { Copy, type CopyDependencies } from './copy.ts';
import { evictableCopies, Evictor, type EvictionDependencies } from './eviction.ts';
import { CacheMetrics } from './metrics.ts';
import { Subscribers } from './subscribers.ts';
import { copyName, hostUrl, isWithin, upstreamOf, type CacheSettings } from './upstreams.ts';

/** A handle that was dropped stays correct beside a new one, because downloads take a lock in the metadata store. */
const OPEN_COPIES = 10_000;
const REFRESH_MS = 60_000;

/** A repository under one of the cache's prefixes. `upstream` is the name of that prefix. */
export type CachedTarget = HostTarget & { upstream: string };

export type ReadResult = 'hit' | 'miss' | 'stale';

export function isCached(target: HostTarget | undefined): target is CachedTarget {
  return target !== undefined && 'upstream' in target;
}

/** The read-through cache: its prefixes, copies, budget and metrics. docs/cache.md describes it. */
export class ReadThroughCache {
  readonly admissions: Admissions;
  readonly subscribers: Subscribers;
  private readonly copies: LRUCache<string, Copy>;
  private readonly evictor: Evictor;
  private readonly metrics: CacheMetrics;

  constructor(
    readonly settings: CacheSettings,
    private readonly dependencies: Omit<CopyDependencies, 'onDownload'> &
      EvictionDependencies & { registry: Registry },
  ) {
    const onDownload: CopyDependencies['onDownload'] = (target, bytes) =>
      this.countDownload(target, 'git', bytes);
    const memoMethod = (name: string): Copy => new Copy(name, { ...dependencies, onDownload });
    this.copies = new LRUCache({ max: OPEN_COPIES, memoMethod });
    this.admissions = new Admissions(settings.staleMs);
    this.subscribers = new Subscribers(dependencies.meta, settings.pollMs);
    this.evictor = new Evictor(
      dependencies,
      evictableCopies(dependencies, (name) => this.copies.peek(name)?.usedMs ?? 0),
      settings.diskBytes,
    );
    this.metrics = new CacheMetrics(dependencies.registry, () => this.evictor.bytes);
  }

  /** Refuses a prefix that would hide hosted repositories. Eviction also runs without upstreams, for their old copies. */
  async start(): Promise<void> {
    for (const { name } of this.settings.upstreams)
      for await (const hosted of listRepositories(this.dependencies.meta, `${name}/`, () => true)) {
        const advice = 'choose another name for the upstream, or rename the repository first';
        throw new DhtError('invalid-setting', `--upstream ${name} would hide the repository ${hosted.name}`, {
          advice,
        });
      }
    void this.evictor.run();
  }

  covers(path: string): boolean {
    return upstreamOf(this.settings.upstreams, path) !== undefined;
  }

  /** The repository that a path stands for, which the cache must cover. */
  targetOf(path: string, credentials: HostCredentials): CachedTarget {
    const upstream = upstreamOf(this.settings.upstreams, path)!;
    return {
      upstream: upstream.name,
      url: hostUrl(upstream, path),
      credentials,
      mayFollow: (url) => isWithin(upstream, url),
      onRequest: (kind) => this.metrics.requests.inc({ upstream: upstream.name, kind }),
    };
  }

  copyOf({ url }: HostTarget): Copy {
    return this.copies.memo(copyName(url));
  }

  /** With stale reads allowed, this updates a copy's refs in the background, so that they are recent when they are needed. */
  keepRecent(target: CachedTarget): void {
    const copy = this.copyOf(target);
    if (this.settings.staleMs === 0 || Date.now() - copy.refreshedMs < REFRESH_MS) return;
    copy.refreshedMs = Date.now();
    const refresh = async (): Promise<unknown> => (await copy.lastConfirmedMs()) > 0 && copy.confirm(target);
    // The next read reports any failure.
    refresh().catch(() => {});
  }

  /**
   * The depth to serve a fetch with. `--unshallow` sends the history below every commit that the client names as its
   * boundary. If the host would not give the caller those commits, a finite depth sends only what the wants reach.
   */
  async allowedDepth(
    target: CachedTarget,
    { depth, shallows }: { depth: number; shallows: ObjectId[] },
  ): Promise<number> {
    if (depth < INFINITE_DEPTH || shallows.length === 0) return depth;
    return this.dependencies.git.checkWants(target, shallows).then(
      () => depth,
      () => INFINITE_DEPTH - 1,
    );
  }

  countRead({ upstream }: CachedTarget, kind: 'git' | 'lfs', result: ReadResult, bytes: number): void {
    this.metrics.reads.inc({ upstream, kind, result });
    if (result !== 'miss') this.metrics.savedBytes.inc({ upstream }, bytes);
  }

  countDownload(target: HostTarget, kind: 'git' | 'lfs', bytes: number): void {
    const { upstream } = target as CachedTarget;
    this.metrics.downloads.inc({ upstream, kind });
    this.metrics.downloadedBytes.inc({ upstream }, bytes);
    this.evictor.add(bytes);
  }
}
