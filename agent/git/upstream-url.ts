// Judges the URL that a node gives as a mirror's upstream.
import { isAbsolute } from 'node:path';
import { withoutCredentials } from '../../shared/protocol/repository-url.ts';

/** Neither part can start with a dash, which ssh would take for an option. */
const HOST = String.raw`(?:\w[\w.+-]*@)?(\w[\w.-]*|\[[\da-f:]+\])`;
const URL_FORM = new RegExp(String.raw`^(?:https?|ssh)://${HOST}(?::\d+)?/(?!-)(.*)$`, 'i');
/** After a second colon the first word would name a remote helper, and before two slashes a protocol. */
const SCP_FORM = new RegExp(String.raw`^${HOST}:(?![-:]|//)(.+)$`, 'i');
const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;

/** The host and path of an HTTPS, HTTP or SSH URL. */
function parts(url: string): [host: string, path: string] | undefined {
  const match = URL_FORM.exec(url) ?? (/^[a-z]:/i.test(url) ? null : SCP_FORM.exec(url));
  return match ? [match[1], match[2]] : undefined;
}

/** Whether the node at `mirror` may make `upstream` the URL of a remote. A path is a place on its own machine. */
export function isFitForRemote(upstream: string, mirror: URL): boolean {
  if (/[\p{Cc}\p{Cf}]/u.test(upstream)) return false;
  const path = upstream.replace(/^file:\/\//, '');
  // Two slashes lead Windows to another machine.
  if (isAbsolute(path)) return LOOPBACK.test(mirror.hostname) && !/^[/\\]{2}/.test(path);
  return parts(upstream) !== undefined;
}

/**
 * Whether two URLs plainly name different repositories. One host has many names, ports and path prefixes,
 * so only the ends of their paths count.
 */
export function differ(one: string, other: string): boolean {
  const [a, b] = [one, other].map((url) => {
    const bare = withoutCredentials(url.replace(/^dht::/, ''));
    const path = (parts(bare)?.[1] ?? bare).toLowerCase().replace(/[/\\]?(\.git)?[/\\]*$/, '');
    return path.split(/[/\\]/).filter(Boolean).reverse();
  });
  return a.slice(0, Math.min(2, b.length)).some((name, at) => name !== b[at]);
}

/** What to tell someone who prefetches `remote` from a repository that follows `upstream`, or nothing. */
export function mismatch(
  mirror: URL,
  upstream: string,
  remote: { name: string; url: string },
): string | undefined {
  const name = withoutCredentials(mirror);
  if (!upstream) return `${name} is not a mirror, so it will not follow ${remote.name}`;
  if (!differ(upstream, remote.url)) return undefined;
  return `${name} follows ${upstream}, but ${remote.name} is ${withoutCredentials(remote.url)}`;
}
