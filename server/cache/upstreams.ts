// The hosts that `--upstream` names, and the paths of this node that lead to them.
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { CACHED_NAMES } from '../repository/name-index.ts';

const MAX_PATH_LENGTH = 1000;
/** Hosts allow more in a name than a node does, such as `.github`, `~user` and `My%20Project`. */
const SEGMENT = /^(?!\.+$)(?:[\w.~+@=,()!-]|%[\da-f]{2})+$/i;
/** A host could decode these into a path outside the upstream. */
const UNSAFE_ESCAPE = /%([01].|2[5ef]|3b|5c|7f)/i;

/** The path `/NAME/a/b.git` of the node stands for `URL/a/b.git`. The URL has no slash at its end. */
export interface CachedUpstream {
  name: string;
  url: string;
}

export interface CacheSettings {
  upstreams: readonly CachedUpstream[];
  diskBytes: number;
  /** While a host is down, the copies serve the callers that it has admitted within this time. */
  staleMs: number;
  /** How often a host is asked about a repository that has subscribers. */
  pollMs: number;
  /** If it is empty, no webhook is accepted. */
  webhookSecret: string;
}

export const DEFAULT_CACHE_SETTINGS: CacheSettings = {
  upstreams: [],
  diskBytes: 51_200 * 2 ** 20,
  staleMs: 0,
  pollMs: 60_000,
  webhookSecret: '',
};

/** The upstream under whose prefix the path of a request lies, if any. */
export function upstreamOf(upstreams: readonly CachedUpstream[], path: string): CachedUpstream | undefined {
  return upstreams.find(({ name }) => path.startsWith(`/${name}/`));
}

/** The URL on the host for a repository's path under the prefix. It ends in `.git` if the path does. */
export function hostUrl(upstream: CachedUpstream, path: string): string {
  const rest = path.slice(upstream.name.length + 2).replace(/\/$/, '');
  if (isSafePath(rest)) return `${upstream.url}/${rest}`;
  const data = { path: printable(path.slice(0, 300)) };
  const advice = `use /${upstream.name}/ and the repository's path on ${upstream.url}`;
  throw new DhtError('invalid-repository-name', `"${data.path}" is not a repository path`, {
    ...data,
    advice,
  });
}

export function isWithin(upstream: CachedUpstream, url: string): boolean {
  return url.startsWith(`${upstream.url}/`) && isSafePath(url.slice(upstream.url.length + 1));
}

/** The name of the repository that holds the copy of `url`. Both spellings of a URL share one. */
export function copyName(url: string): string {
  return CACHED_NAMES + url.replace(/\.git$/, '');
}

function isSafePath(path: string): boolean {
  return (
    path.length <= MAX_PATH_LENGTH &&
    !UNSAFE_ESCAPE.test(path) &&
    path.split('/').every((part) => SEGMENT.test(part))
  );
}
