import { encodeText } from '../../shared/bytes.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import type { GitConfig } from './config.ts';
import { parseRefspec, type Refspec } from './refspec.ts';

/** A remote as `git fetch` sees it. */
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
