// Answers the history methods for a plain remote, from the changes that its poller has recorded.
import { decodeText } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { BRANCHES, TAGS } from '../../../shared/git/ref-name.ts';
import type { Params, Result } from '../../client/api.ts';
import type { RefUpdateRecord } from '../../client/history-api.ts';
import { pathKey } from '../../client/paths.ts';
import { trackingPrefix } from '../../git/remotes.ts';
import type { ObservedHistory } from '../../prefetch/poller/observed-history.ts';
import { searchRefs, soleRef } from './ref-search.ts';

const MAX_PAGE = 1000;

export async function searchObservedRefs(
  history: ObservedHistory,
  params: Params<'clusterRefs'>,
): Promise<Result<'clusterRefs'>> {
  const refs = new Map((await history.read())?.refs.map(([name, id]) => [name, { id }]));
  refs.delete('HEAD');
  const tracking = trackingPrefix(history.remote.name);
  const head = await history.repository
    .git(['symbolic-ref', '--quiet', '--', decodeText(`${tracking}HEAD`)])
    .catch(() => '');
  const branches = [head.slice(tracking.length, -1), 'main', 'master'].map((name) => BRANCHES + name);
  const defaultBranch = branches.find((name) => refs.has(name));
  return searchRefs(refs, defaultBranch, params);
}

export async function readObservedHistory(
  history: ObservedHistory,
  { ref, search = '', page, limit = 100 }: Params<'history'>,
): Promise<Result<'history'>> {
  const { refs = [], updates = [] } = (await history.read()) ?? {};
  let matching = updates.filter((update) => update.ref.toLowerCase().includes(search.toLowerCase()));
  if (ref !== undefined) {
    const known = new Set([
      ...refs.map(([name]) => decodeText(name)),
      ...updates.map((update) => update.ref),
    ]);
    const found = ['', BRANCHES, TAGS, 'refs/']
      .map((prefix) => prefix + ref)
      .filter((name) => known.has(name));
    const notFound = `the agent has seen no ref "${ref}" on ${history.remote.name}; name it as the remote does, such as main`;
    const name = soleRef(ref, found, notFound);
    matching = matching.filter((update) => update.ref === name);
  }
  const token = (update: RefUpdateRecord): string => `${update.version}.${pathKey(update.ref)}`;
  const start = page ? matching.findIndex((update) => token(update) === page) : 0;
  if (start < 0)
    throw new DhtError(
      'invalid-page-token',
      'the page token is invalid or has expired; start again without one',
    );
  const end = start + Math.max(1, Math.min(limit, MAX_PAGE));
  const next = matching.at(end);
  return { updates: matching.slice(start, end), nextPage: next && token(next), observed: true };
}
