// The Git setting `dht.<prefix>.cache`, by which a user names the read-through cache of a host. It maps URLs between the two.
import { DhtError } from '../../shared/errors.ts';
import {
  hasSafeAuthority,
  parseGitUrl,
  parseHttpUrl,
  withoutCredentials,
  withoutDhtPrefix,
} from '../../shared/protocol/git-url.ts';
import type { GitConfig } from './config.ts';
import { LOOPBACK } from './upstream-url.ts';

export const CACHE_KEY = /^dht\.(.+)\.cache$/s;

/** Both prefixes end with a separator, so that neither matches a longer name of a host or a folder. */
export interface Cache {
  /** Such as `https://github.com/` or `git@github.com:`. */
  hostPrefix: string;
  /** Such as `https://cache.example.com/github/`. */
  cachePrefix: string;
}

/** Checks one entry of the setting, and throws if the agent must not use it. */
export function parseCache(host: string, cache: string): Cache {
  const invalid = (problem: string, advice: string): DhtError =>
    new DhtError('invalid-setting', `the cache for "${withoutCredentials(host)}" ${problem}`, { advice });
  const prefix = parseGitUrl(host);
  const isNetwork = prefix.transport === 'ssh' || parseHttpUrl(host) !== undefined;
  if (!isNetwork || !hasSafeAuthority(prefix) || /[\s\p{Cc}]/u.test(host))
    throw invalid('names no host', 'use a prefix such as https://HOST/ or git@HOST:');
  const url = parseHttpUrl(cache);
  if (!url || url.href !== url.origin + url.pathname)
    throw invalid('is not a URL', 'use one such as https://NODE/NAME/, without a login');
  if (url.protocol === 'http:' && !LOOPBACK.test(url.hostname))
    throw invalid('would get your login over plain HTTP', 'use an https URL');
  const hostPrefix = prefix.transport === 'http' ? withoutCredentials(host) : host;
  return {
    hostPrefix: /[/:]$/.test(hostPrefix) ? hostPrefix : `${hostPrefix}/`,
    cachePrefix: url.href.replace(/\/*$/, '/'),
  };
}

/** The last value for a prefix counts, and an empty one turns its cache off. */
export function readCaches(config: GitConfig): { caches: Cache[]; problems: DhtError[] } {
  const values = new Map<string, string>();
  for (const [key, value] of config.entries) {
    const host = CACHE_KEY.exec(key)?.[1];
    if (host) values.set(host, value);
  }
  const caches: Cache[] = [];
  const problems: DhtError[] = [];
  for (const [host, cache] of values) {
    try {
      if (cache) caches.push(parseCache(host, cache));
    } catch (error) {
      problems.push(DhtError.from(error));
    }
  }
  return { caches, problems };
}

/** The URL of a remote's repository on the cache with the longest prefix that matches. */
export function cachedUrl(remoteUrl: string, caches: Cache[]): string | undefined {
  const address = withoutDhtPrefix(remoteUrl);
  const url = parseHttpUrl(address) ? withoutCredentials(address) : address;
  const cache = caches
    .filter(({ hostPrefix }) => url.startsWith(hostPrefix))
    .sort((a, b) => b.hostPrefix.length - a.hostPrefix.length)
    .at(0);
  const path = cache && url.slice(cache.hostPrefix.length).replace(/^\/+|\/+$/g, '');
  return path && isPlainPath(path) ? cache.cachePrefix + path : undefined;
}

/**
 * The HTTP URL on the host whose login the cache at `url` is to get. It is undefined unless `url` is on a configured
 * cache. For an SSH prefix alone it is the same path over HTTPS.
 */
export function hostUrl(url: URL, caches: Cache[]): URL | undefined {
  const address = url.origin + url.pathname;
  const isHttp = ({ hostPrefix }: Cache): number => Number(parseHttpUrl(hostPrefix) !== undefined);
  const cache = caches
    .filter(({ cachePrefix }) => address.startsWith(cachePrefix))
    .sort((a, b) => b.cachePrefix.length - a.cachePrefix.length || isHttp(b) - isHttp(a))
    .at(0);
  const path = cache && address.slice(cache.cachePrefix.length);
  if (!path || !isPlainPath(path)) return undefined;
  if (isHttp(cache)) return parseHttpUrl(cache.hostPrefix + path);
  const { host, path: folder } = parseGitUrl(cache.hostPrefix);
  return parseHttpUrl(
    `https://${host.includes(':') ? `[${host}]` : host}/${folder.replace(/^\//, '')}${path}`,
  );
}

/** Whether a path stays below any prefix. A submodule's URL is a repository's content, and may try to leave it. */
function isPlainPath(path: string): boolean {
  return path.split('/').every((part) => /^([\w.~+@-]|%20)+$/.test(part) && !/^\.\.?$/.test(part));
}
