// Reads refs and their history, from a cluster or from a poller's record of a plain remote, and restores refs.
import { asBuffer, decodeText } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { fromHex, toHex, type ObjectId } from '../../shared/git/object.ts';
import { BRANCHES, TAGS, type RefName } from '../../shared/git/ref-name.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { Params, Result } from '../client/api.ts';
import type { RefUpdateRecord, RestorePlan } from '../client/history-api.ts';
import { pathKey } from '../client/paths.ts';
import { identityIn } from '../git/config.ts';
import { trackingPrefix } from '../git/remotes.ts';
import type { ObservedHistory } from '../prefetch/poller/observed-history.ts';
import type { RemoteContext } from '../prefetch/poller/plain-remote.ts';
import type { Connection } from '../remote/connection.ts';
import { endedBefore, request } from '../remote/request.ts';

const MAX_OBSERVED_PAGE = 1000;

type Page = Result<'history'>;

export type ClusterContext = RemoteContext & { connection: Connection; signal: AbortSignal };

export async function readHistory(params: Params<'history'>, context: ClusterContext): Promise<Page> {
  const { ref, search, limit, page = '' } = params;
  const name = Buffer.from(ref === undefined ? '' : (await latestUpdate(ref, context)).ref);
  return readPage({ name, search, limit, pageToken: Buffer.from(page, 'base64url') }, context);
}

export async function planRestore(
  name: string,
  version: number,
  context: ClusterContext,
): Promise<RestorePlan> {
  const { ref, newId, subject, version: currentVersion } = await latestUpdate(name, context);
  const [update] = (await readPage({ name: Buffer.from(ref), atMost: version, limit: 1 }, context)).updates;
  if (update?.version !== version) {
    const message = `${ref} has no update with version ${version}; "git dht history" lists them`;
    throw new DhtError('update-not-found', message, { ref, version });
  }
  const current = newId ? { id: newId, subject, version: currentVersion } : undefined;
  return { ref, current, restored: { id: (update.newId ?? update.oldId)!, subject: update.subject } };
}

export async function restore(params: Params<'restore'>, remote: ClusterContext): Promise<Result<'restore'>> {
  const { ref, version, expectedId = '' } = params;
  const who = identityIn(remote.config);
  const restore = { name: Buffer.from(ref), version, expectedId: fromHex(expectedId), who };
  const { reply } = await request(remote.connection, { restore }, remote);
  if (!reply?.restored) throw endedBefore('the restored value');
  const { id, cursor } = reply.restored;
  return { id: toHex(id), version: cursor?.version ?? 0 };
}

/** A short name is expanded by means of the history, so that a deleted ref is found too. */
async function latestUpdate(name: string, context: ClusterContext): Promise<RefUpdateRecord> {
  const prefixes = name.startsWith('refs/') ? [''] : [BRANCHES, TAGS, 'refs/'];
  const pages = prefixes.map((prefix) => readPage({ name: Buffer.from(prefix + name), limit: 1 }, context));
  const found = (await Promise.all(pages)).flatMap(({ updates }) => updates);
  return soleMatch(name, found, `the cluster has never had a ref "${name}"; name it as the cluster does`);
}

/** Returns the one entry that was `found` for the short name `ref`, and fails if there is none or more than one. */
function soleMatch<T extends { ref: string }>(ref: string, found: T[], notFound: string): T {
  if (found.length === 1) return found[0];
  const data = { ref };
  if (found.length === 0) throw new DhtError('ref-not-found', `${notFound}, such as main`, data);
  const names = found.map((each) => each.ref).join(' or ');
  throw new DhtError('ambiguous-ref', `"${ref}" may mean ${names}; give the full name`, data);
}

async function readPage(history: wire.HistoryRequest.$Properties, context: ClusterContext): Promise<Page> {
  const { connection, signal } = context;
  const { reply } = await request(connection, { history }, { signal });
  if (!reply?.history) throw endedBefore('the history');
  const { entries, nextPageToken } = reply.history;
  const nextPage = nextPageToken.length > 0 ? asBuffer(nextPageToken).toString('base64url') : undefined;
  // A node of the first release says only in its listing of the refs that the repository is a mirror.
  const isMirror = Boolean(reply.history.mirror || context.remote.via || connection.refs?.upstream);
  const readOnly = isMirror ? 'mirror' : reply.history.readOnly && 'token';
  return { updates: entries.map(toRecord), nextPage, readOnly };
}

function toRecord(entry: wire.HistoryEntry): RefUpdateRecord {
  const { name, version, who, time, action, forced, subject } = entry;
  const [oldId, newId] = [entry.oldId, entry.newId].map((id) => (id.length ? toHex(id) : undefined));
  return {
    ref: asBuffer(name).toString(),
    version,
    kind: !newId ? 'deleted' : !oldId ? 'created' : forced ? 'forced' : 'advanced',
    oldId,
    newId,
    who: { name: who?.name ?? '', email: who?.email ?? '' },
    at: time * 1000,
    action,
    subject,
    ...(entry.protected && { protected: true }),
  };
}

/** Lists the default branch first, then the other branches, the tags and the rest. */
export function searchRefs(
  refs: Iterable<[RefName, { id?: ObjectId }]>,
  defaultBranch: RefName | undefined,
  { search = '', limit = 100 }: Params<'clusterRefs'>,
): Result<'clusterRefs'> {
  const sought = search.toLowerCase();
  const groups: [RefName, ObjectId][][] = [[], [], [], []];
  for (const [name, { id }] of refs) {
    if (!id || (sought && !decodeText(name).toLowerCase().includes(sought))) continue;
    const group = name === defaultBranch ? 0 : name.startsWith(BRANCHES) ? 1 : name.startsWith(TAGS) ? 2 : 3;
    groups[group].push([name, id]);
  }
  const found = groups.flatMap((group) => group.sort(([a], [b]) => (a < b ? -1 : 1)));
  const page = found.slice(0, limit).map(([name, id]) => ({ ref: decodeText(name), id }));
  return { refs: page, total: found.length };
}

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
): Promise<Page> {
  const { refs = [], updates = [] } = (await history.read()) ?? {};
  let matching = updates.filter((update) => update.ref.toLowerCase().includes(search.toLowerCase()));
  if (ref !== undefined) {
    const known = new Set(refs.map(([name]) => decodeText(name)).concat(updates.map((update) => update.ref)));
    const candidates = ['', BRANCHES, TAGS, 'refs/'].map((prefix) => ({ ref: prefix + ref }));
    const found = candidates.filter((candidate) => known.has(candidate.ref));
    const notFound = `the agent has seen no ref "${ref}" on ${history.remote.name}; name it as the remote does`;
    const name = soleMatch(ref, found, notFound).ref;
    matching = matching.filter((update) => update.ref === name);
  }
  const token = (update: RefUpdateRecord): string => `${update.version}.${pathKey(update.ref)}`;
  const start = page ? matching.findIndex((update) => token(update) === page) : 0;
  if (start < 0) throw new DhtError('invalid-page-token', 'the page token is invalid or expired; omit it');
  const end = start + Math.max(1, Math.min(limit, MAX_OBSERVED_PAGE));
  const next = matching.at(end);
  return {
    updates: matching.slice(start, end),
    nextPage: next && token(next),
    observed: true,
    readOnly: 'plain',
  };
}
