import { findCacheOffers, loginDisclosure, type CacheOffer } from '../../agent/commands/caches.ts';
import { prefetchThrough } from '../commands/mirror.ts';
import type { FeatureContext } from '../feature.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { inform } from '../ui/dialogs.ts';

export const USE_CACHE = 'Use Cache';

/** Offers the caches that the user has configured, once for each URL in each repository. */
export class CacheOffers {
  /** The settings and the remotes with which each repository was last looked at. */
  private readonly examined = new WeakMap<WorkspaceRepository, { settings: unknown; urls: string }>();

  constructor(private readonly feature: FeatureContext) {}

  /** Returns what has not been offered for the repository yet, which from then on counts as offered. */
  async take(repository: WorkspaceRepository): Promise<CacheOffer[]> {
    const { context, gitSettings } = this.feature;
    await gitSettings.settled;
    const key = ({ via }: CacheOffer): string => `offeredCache:${repository.gitDir} ${via}`;
    const { offers } = await findCacheOffers(repository.path);
    const fresh = offers.filter((offer) => !context.globalState.get(key(offer)));
    for (const offer of fresh) void context.globalState.update(key(offer), true);
    return fresh;
  }

  async accept(repository: WorkspaceRepository, offers: CacheOffer[]): Promise<void> {
    for (const { via, remote } of offers) await prefetchThrough(this.feature.agent, repository, via, remote);
  }

  /** Makes the offer for a repository that is prefetched already. It runs git only if a setting or a remote has changed. */
  async consider(repository: WorkspaceRepository): Promise<void> {
    const settings = this.feature.gitSettings.settled;
    const urls = JSON.stringify(repository.remotes.map(({ url }) => url));
    const before = this.examined.get(repository);
    if (repository.connecting || (before?.settings === settings && before.urls === urls)) return;
    this.examined.set(repository, { settings, urls });
    // The status says so if the repository cannot be read.
    const offers = await this.take(repository).catch(() => []);
    if (offers.length === 0) return;
    const question = `Prefetch ${repository.name} ${throughCache(offers)}? Fetches and pushes still go to the host.`;
    if ((await inform(`${question} ${disclosures(offers)}`, USE_CACHE, 'No')) === USE_CACHE)
      await this.accept(repository, offers);
  }
}

export function throughCache(offers: CacheOffer[]): string {
  const hosts = new Set(offers.map(({ via }) => new URL(via).host));
  return `through the cache at ${[...hosts].join(' and ')}`;
}

export function disclosures(offers: CacheOffer[]): string {
  return [...new Set(offers.map(loginDisclosure))].join(' ');
}
