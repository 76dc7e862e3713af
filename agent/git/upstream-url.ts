// Checks the URL that a node reports as a mirror's upstream, before the agent relies on it.
import { isAbsolute } from 'node:path';
import {
  hasSafeAuthority,
  parseGitUrl,
  withoutCredentials,
  withoutDhtPrefix,
} from '../../shared/protocol/git-url.ts';
import type { Remote } from './remotes.ts';

export const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;

/** The path of an HTTPS, HTTP or SSH URL, unless git or ssh could take part of the URL for something else. */
function networkPath(text: string): string | undefined {
  const url = parseGitUrl(text);
  const { helper, scheme, path } = url;
  // In the scp-like form, a host of one letter is a drive on Windows.
  const safe = scheme
    ? /^(https?|ssh)$/i.test(scheme) && /^\/(?!-).*$/.test(path)
    : !/^[a-z]:/i.test(text) && /^(?![-:]|\/\/).+$/.test(path);
  return safe && helper === undefined && hasSafeAuthority(url) ? path : undefined;
}

/** Whether the node at `mirror` may make `upstream` a remote's URL. Only a node on this machine may give a path. */
export function isFitForRemote(upstream: string, mirror: URL): boolean {
  if (/[\p{Cc}\p{Cf}]/u.test(upstream)) return false;
  const path = upstream.replace(/^file:\/\//, '');
  // On Windows, a path that starts with two slashes is on another machine.
  if (isAbsolute(path)) return LOOPBACK.test(mirror.hostname) && !/^[/\\]{2}/.test(path);
  return networkPath(upstream) !== undefined;
}

/**
 * Whether two URLs clearly name different repositories. One host has many names, ports and path prefixes,
 * so only the last two segments of their paths count.
 */
export function differ(one: string, other: string): boolean {
  const [a, b] = [one, other].map((url) => {
    const bare = withoutCredentials(withoutDhtPrefix(url));
    const path = (networkPath(bare) ?? bare).toLowerCase().replace(/[/\\]?(\.git)?[/\\]*$/, '');
    return path.split(/[/\\]/).filter(Boolean).reverse();
  });
  return a.slice(0, Math.min(2, b.length)).some((name, at) => name !== b[at]);
}

/** A warning if `remote` is prefetched from a `mirror` whose `upstream` is another repository, or is empty. */
export function mismatch(mirror: URL, upstream: string, remote: Remote): string | undefined {
  const name = withoutCredentials(mirror);
  if (!upstream) return `${name} is not a mirror, so it will not follow ${remote.name}`;
  if (!differ(upstream, remote.url)) return undefined;
  return `${name} follows ${upstream}, but ${remote.name} is ${withoutCredentials(remote.url)}`;
}
