import { fromByteString } from '../../../shared/bytes.ts';
import { DhtError, hasCode } from '../../../shared/errors.ts';
import { fromHex, toHex, type ObjectId } from '../../../shared/git/object-id.ts';
import type { RefName } from '../../../shared/git/ref-name.ts';
import { withoutCredentials } from '../../../shared/protocol/repository-url.ts';
import { request } from '../../remote/request.ts';
import { newExchange, type Exchange } from '../exchange.ts';
import type { ExchangeLog } from '../exchange-log.ts';
import { identityIn } from '../../git/identity.ts';
import { cautiousContents, leftToGit, probableContents, type Contents } from './contents.ts';
import { sendPush, type Sender } from './send.ts';

export interface PushUpdate {
  name: RefName;
  /** The update applies only if the ref has this value, or if both are absent. */
  oldId?: ObjectId;
  /** Absent to delete the ref. */
  newId?: ObjectId;
}

export interface PushedRef {
  name: RefName;
  /** Absent if the update was applied. */
  refusal?: string;
}

export interface PushJob extends Sender {
  exchanges: ExchangeLog;
  /** Taken as they are: refusing one that is no fast-forward is up to the caller. */
  updates: PushUpdate[];
  atomic?: boolean;
  /** As from `git push --push-option`. */
  options?: string[];
}

/**
 * Pushes from any repository, and records it for `git dht explain`. The results are in the order of the
 * updates. It throws if the node refuses the pack, and then no ref has moved.
 */
export async function pushUpdates(job: PushJob): Promise<PushedRef[]> {
  const { repository, config, connection, updates, atomic, options, signal } = job;
  if (updates.length === 0) return [];
  const exchange = newExchange(withoutCredentials(connection.url), 'push', 'git');
  if (!connection.refs && !connection.missing) await learnRefs(job, exchange);
  const tips = [...new Set(updates.flatMap(({ newId }) => newId ?? []))];
  const previous = updates.flatMap(({ oldId }) => oldId ?? []);
  const source = { repository, config, connection, tips, previous, signal };
  const request = {
    updates: updates.map(({ name, oldId = '', newId = '' }) => ({
      name: fromByteString(name),
      oldId: fromHex(oldId),
      newId: fromHex(newId),
    })),
    atomic,
    options,
    objectFormat: config.hash.name,
    who: identityIn(config),
  };

  const unknown = new Set<ObjectId>();
  const confirmed = (): ObjectId[] => exchange.haves.filter((id) => !unknown.has(id));
  const attempts: (() => Contents | Promise<Contents>)[] = [
    () => probableContents(source),
    () => cautiousContents(source, unknown, confirmed()),
    // The cluster has lost commits that its refs named, as when a repository is deleted and made again.
    () => leftToGit(tips, confirmed(), 'the cluster has lost commits, so Git walks from those it confirmed'),
  ];
  for (const attempt of attempts) {
    const { assumed, pack, explanation, filter = exchange.filter } = await attempt();
    Object.assign(exchange, { wants: tips, haves: assumed, explanation, filter });
    const answer = await sendPush(job, { ...request, assumed: assumed.map(fromHex) }, pack, exchange);
    for (const id of answer.unknownAssumed ?? []) unknown.add(toHex(id));
    if (answer.unknownAssumed?.length) continue;
    if (answer.results?.length !== updates.length)
      throw new DhtError('malformed-answer', 'the node did not answer for each pushed ref');
    const results = answer.results.map(({ refusal }, at) => ({
      name: updates[at].name,
      refusal: refusal || undefined,
    }));
    if (results.some(({ refusal }) => !refusal)) connection.missing = false;
    exchange.falsePositives = unknown.size;
    exchange.refused = results.filter(({ refusal }) => refusal).length;
    job.exchanges.record(repository.gitDir, exchange);
    return results;
  }
  throw new DhtError('garbage-collected', 'the repository in the cluster keeps losing commits; push again');
}

/** Fails as a push would for want of the right to write. A node does nothing if it lacks an assumed commit. */
export async function checkWriteAccess({ connection, config: { hash }, signal }: Sender): Promise<void> {
  await request(connection, { push: { objectFormat: hash.name, assumed: [fromHex(hash.zero)] } }, { signal });
}

async function learnRefs({ connection, signal }: PushJob, exchange: Exchange): Promise<void> {
  exchange.roundTrips++;
  await connection.currentRefs(signal).catch((error: unknown) => {
    // The first push creates the repository.
    if (!hasCode(error, 'NOT_FOUND')) throw error;
  });
}
