// Finds the remotes for which the user has configured a read-through cache, and registers them through it.
import { DhtError } from '../../shared/errors.ts';
import { clusterUrl } from '../../shared/protocol/git-url.ts';
import type { AgentClient } from '../client/agent-client.ts';
import { cachedUrl, hostUrl, readCaches } from '../git/caches.ts';
import { GitConfig } from '../git/config.ts';
import { readRemotes } from '../git/remotes.ts';
import { Repository } from '../git/repository.ts';

export { parseCache } from '../git/caches.ts';

/** A remote that could be prefetched through a cache, and is not yet. */
export interface CacheOffer {
  remote: string;
  /** The repository's URL on the cache. */
  via: string;
  /** The HTTP URL on the host whose login the cache would see. */
  login: string;
}

/** Only the user's and the system's configuration can name a cache. `problems` are its entries that are not used. */
export async function findCacheOffers(path: string): Promise<{ offers: CacheOffer[]; problems: DhtError[] }> {
  const { caches, problems } = readCaches(await GitConfig.read());
  const remotes = caches.length > 0 ? readRemotes(await GitConfig.read(await Repository.locate(path))) : [];
  const offers = remotes.flatMap(({ name, url, via: current, skipFetchAll }) => {
    const via = current || skipFetchAll ? undefined : cachedUrl(url, caches);
    const login = via && hostUrl(new URL(via), caches);
    return login ? { remote: name, via, login: login.href } : [];
  });
  return { offers, problems };
}

/** The URL on the host whose login the agent sends to `url`, if that is on a configured cache. */
export async function hostBehindCache(url: string): Promise<string | undefined> {
  const address = clusterUrl(url);
  return address && hostUrl(address, readCaches(await GitConfig.read()).caches)?.href;
}

/** Tells the user what a cache learns. */
export function loginDisclosure({ login }: CacheOffer): string {
  return `The cache gets to see your login for ${new URL(login).host}.`;
}

/**
 * Prefetches each remote that has a configured cache through it. A remote whose cache fails stays as it is, and gives a
 * warning. Returns the offers that it has taken, each of which has registered the repository.
 */
export async function registerThroughCaches(
  client: AgentClient,
  path: string,
  { signal, onWarning }: { signal?: AbortSignal; onWarning: (message: string) => void },
): Promise<CacheOffer[]> {
  const { offers, problems } = await findCacheOffers(path);
  for (const { message } of problems) onWarning(message);
  const used: CacheOffer[] = [];
  for (const offer of offers) {
    const { remote, via } = offer;
    try {
      const { warning } = await client.call('registerVia', { path, via, remote }, { signal });
      if (warning) onWarning(warning);
      used.push(offer);
    } catch (error) {
      signal?.throwIfAborted();
      onWarning(`${remote} is not prefetched through the cache: ${DhtError.from(error).message}`);
    }
  }
  return used;
}
