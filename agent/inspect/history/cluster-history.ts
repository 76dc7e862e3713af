// Reads the ref history that a cluster keeps, and restores refs from it.
import { asBuffer } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { fromHex, toHex } from '../../../shared/git/object-id.ts';
import { BRANCHES, TAGS } from '../../../shared/git/ref-name.ts';
import type { wire } from '../../../shared/rpc/messages.ts';
import type { Params, Result } from '../../client/api.ts';
import type { RefUpdateRecord, RestorePlan } from '../../client/history-api.ts';
import type { Connection } from '../../remote/connection.ts';
import { request, endedBefore } from '../../remote/request.ts';
import type { GitConfig } from '../../git/config.ts';
import { identityIn } from '../../git/identity.ts';
import type { Remote } from '../../git/remotes.ts';
import type { Repository } from '../../git/repository.ts';
import { soleRef } from './ref-search.ts';

type Page = Result<'history'>;

/** A repository, and the connection of one of its remotes. */
export interface ClusterContext {
  repository: Repository;
  config: GitConfig;
  remote: Remote;
  connection: Connection;
  signal: AbortSignal;
}

export async function readHistory(params: Params<'history'>, context: ClusterContext): Promise<Page> {
  const { search, limit, page = '' } = params;
  const ref = params.ref === undefined ? '' : (await latestUpdate(params.ref, context)).ref;
  return readPage(
    { name: Buffer.from(ref), search, limit, pageToken: Buffer.from(page, 'base64url') },
    context,
  );
}

export async function planRestore(
  params: Params<'planRestore'>,
  context: ClusterContext,
): Promise<RestorePlan> {
  const { ref, newId, subject, version } = await latestUpdate(params.ref, context);
  const [update] = (await readPage({ name: Buffer.from(ref), atMost: params.version, limit: 1 }, context))
    .updates;
  if (update?.version !== params.version) {
    throw new DhtError(
      'update-not-found',
      `${ref} has no update with version ${params.version}; "git dht history" lists them`,
      { data: { ref, version: params.version } },
    );
  }
  return {
    ref,
    current: newId ? { id: newId, subject, version } : undefined,
    restored: { id: (update.newId ?? update.oldId)!, subject: update.subject },
  };
}

export async function restore(
  params: Params<'restore'>,
  context: ClusterContext,
): Promise<Result<'restore'>> {
  const { ref, version, expectedId = '' } = params;
  const restore = {
    name: Buffer.from(ref),
    version,
    expectedId: fromHex(expectedId),
    who: identityIn(context.config),
  };
  const { reply } = await request(context.connection, { restore }, context);
  if (!reply?.restored) throw endedBefore('the restored value');
  const { id, cursor } = reply.restored;
  return { id: toHex(id), version: cursor?.version ?? 0 };
}

/** A short name is expanded by means of the history, so that a deleted ref is found too. */
async function latestUpdate(name: string, context: ClusterContext): Promise<RefUpdateRecord> {
  const candidates = name.startsWith('refs/')
    ? [name]
    : [BRANCHES, TAGS, 'refs/'].map((prefix) => prefix + name);
  const pages = await Promise.all(
    candidates.map((ref) => readPage({ name: Buffer.from(ref), limit: 1 }, context)),
  );
  const found = pages.flatMap(({ updates }) => updates);
  const names = found.map(({ ref }) => ref);
  soleRef(
    name,
    names,
    `the cluster has never had a ref "${name}"; name it as the cluster does, such as main`,
  );
  return found[0];
}

async function readPage(
  history: wire.HistoryRequest.$Properties,
  { connection, signal }: ClusterContext,
): Promise<Page> {
  const { reply } = await request(connection, { history }, { signal });
  if (!reply?.history) throw endedBefore('the history');
  const { entries, nextPageToken } = reply.history;
  const nextPage = nextPageToken.length > 0 ? asBuffer(nextPageToken).toString('base64url') : undefined;
  return { updates: entries.map(toRecord), nextPage };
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
  };
}
