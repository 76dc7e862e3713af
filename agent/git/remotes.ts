// A repository's remotes, with their URLs and refspecs.
import { encodeText, type ByteString } from '../../shared/bytes.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import { parseGitUrl, sshLogin } from '../../shared/protocol/git-url.ts';
import type { GitConfig } from './config.ts';

export interface Remote {
  name: string;
  /** The URL, after url.*.insteadOf is applied. */
  url: string;
  /** The URL of the mirror that it is prefetched from, after url.*.insteadOf is applied. */
  via?: string;
  refspecs: Refspec[];
  tags: 'follow' | 'all' | 'none';
  skipFetchAll: boolean;
  /** Whether it is the promisor remote of a partial clone. */
  promisor: boolean;
  filter?: string;
}

export function readRemotes(config: GitConfig): Remote[] {
  const names = new Set(config.entries.flatMap(([key]) => /^remote\.(.+)\.url$/.exec(key)?.[1] ?? []));
  return [...names].map((name) => {
    const key = (variable: string): string => `remote.${name}.${variable}`;
    const tagOption = config.get(key('tagopt'));
    const promisor = config.flag(key('promisor')) ?? config.get('extensions.partialclone') === name;
    const via = config.get(key('dhtvia'));
    return {
      name,
      url: rewriteUrl(config.all(key('url'))[0], config),
      via: via ? rewriteUrl(via, config) : undefined,
      refspecs: config.all(key('fetch')).map((text) => parseRefspec(encodeText(text))),
      tags: tagOption === '--no-tags' ? 'none' : tagOption === '--tags' ? 'all' : 'follow',
      skipFetchAll: config.flag(key('skipfetchall')) ?? config.flag(key('skipdefaultupdate')) ?? false,
      promisor,
      filter: promisor ? config.get(key('partialclonefilter')) : undefined,
    };
  });
}

/** Where the agent reads a remote's objects, history and health. Pushes go to its `url`. */
export function sourceUrl({ via, url }: Remote): string {
  return via ?? url;
}

/** The prefix of a remote's tracking refs, if it has the usual refspec. */
export function trackingPrefix(remote: string): RefName {
  return `refs/remotes/${encodeText(remote)}/`;
}

/** Applies the longest url.*.insteadOf that matches. */
export function rewriteUrl(url: string, config: GitConfig): string {
  let best = { base: '', prefix: '' };
  for (const [key, prefix] of config.entries) {
    const base = /^url\.(.*)\.insteadof$/.exec(key)?.[1];
    if (base !== undefined && url.startsWith(prefix) && prefix.length > best.prefix.length)
      best = { base, prefix };
  }
  return best.base + url.slice(best.prefix.length);
}

/** A remote that needs a remote helper is not polled, since the helper may prompt or write refs of its own. */
export function canPoll({ name, url, skipFetchAll }: Remote, config: GitConfig): boolean {
  const needsHelper = !parseGitUrl(url).transport || config.get(`remote.${name}.vcs`) !== undefined;
  return !skipFetchAll && !needsHelper;
}

/** The arguments by which git names the host of an SSH remote to ssh. */
export function sshDestination(remoteUrl: string): string[] {
  const url = parseGitUrl(remoteUrl);
  return [...(url.port ? ['-p', url.port] : []), '--', sshLogin(url)];
}

/** A fetch refspec. Either both sides hold one `*` or neither does. */
export interface Refspec {
  negative: boolean;
  source: ByteString;
  /** Empty if the ref is fetched but not stored. */
  destination: ByteString;
}

export function parseRefspec(text: ByteString): Refspec {
  const [, sign, source, destination = ''] = /^([+^]?)([^:]*)(?::(.*))?$/s.exec(text)!;
  return { negative: sign === '^', source: source === '' || source === '@' ? 'HEAD' : source, destination };
}

/** What the `*` of `pattern` stands for in `name`, or undefined if it does not match. */
export function matchPattern(pattern: ByteString, name: RefName): ByteString | undefined {
  const star = pattern.indexOf('*');
  if (star < 0) return pattern === name ? '' : undefined;
  const suffix = pattern.slice(star + 1);
  const matches =
    name.length >= pattern.length - 1 && name.startsWith(pattern.slice(0, star)) && name.endsWith(suffix);
  return matches ? name.slice(star, name.length - suffix.length) : undefined;
}

export function fillPattern(pattern: ByteString, part: ByteString): RefName {
  return pattern.replace('*', () => part);
}
