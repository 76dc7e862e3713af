import { fromByteString } from '../../../shared/bytes.ts';
import { DhtError, ignoring } from '../../../shared/errors.ts';
import { fromHex, toHex, type ObjectId } from '../../../shared/git/object.ts';
import type { RefName } from '../../../shared/git/ref-name.ts';
import { identityIn } from '../../git/config.ts';
import { request } from '../../remote/request.ts';
import { newExchange, type ExchangeLog } from '../exchange.ts';
import { planGitWalk, planWithFilters, planWithoutFilters, type PackPlan } from './pack-plan.ts';
import { sendPack, type SendContext } from './send-pack.ts';

export interface PushUpdate {
  name: RefName;
  /** The update applies only if the ref has this value, or if both are absent. */
  oldId?: ObjectId;
  /** Absent to delete the ref. */
  newId?: ObjectId;
}

interface PushedRef {
  name: RefName;
  /** Absent if the update was applied. */
  refusal?: string;
}

interface PushJob extends SendContext {
  exchanges: ExchangeLog;
  /** They are sent as they are. It is up to the caller to reject one that is not a fast-forward. */
  updates: PushUpdate[];
  atomic?: boolean;
  /** The values of `git push --push-option`. */
  options?: string[];
  /** Called with each sentence that the node has for the user. */
  onNote?: (note: string) => void;
}

/**
 * Runs a whole push and records it for `git dht explain`. The results are in the order of the updates.
 * It throws if the node refuses the pack, and then no ref has moved.
 */
export async function pushUpdates(job: PushJob): Promise<PushedRef[]> {
  const { repository, config, connection, updates, atomic, options } = job;
  if (updates.length === 0) return [];
  const exchange = newExchange(connection.displayUrl, 'push', 'git');
  if (!connection.refs && !connection.repositoryMissing) {
    exchange.roundTrips++;
    // The first push creates the repository.
    await connection.currentRefs(job.signal).catch(ignoring('NOT_FOUND'));
  }
  const tips = [...new Set(updates.flatMap(({ newId }) => newId ?? []))];
  const previous = updates.flatMap(({ oldId }) => oldId ?? []);
  const source = { ...job, tips, previous };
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
  const attempts: (() => PackPlan | Promise<PackPlan>)[] = [
    () => planWithFilters(source),
    () => planWithoutFilters(source, unknown, confirmed()),
    // The cluster has lost commits that its refs named, as when a repository is deleted and made again.
    () =>
      planGitWalk(tips, confirmed(), 'the cluster has lost commits, so Git walks from those it confirmed'),
  ];
  for (const attempt of attempts) {
    const { assumed, pack, explanation, filter = exchange.filter } = await attempt();
    Object.assign(exchange, { wants: tips, haves: assumed, explanation, filter });
    const answer = await sendPack(job, { ...request, assumed: assumed.map(fromHex) }, pack, exchange);
    for (const id of answer.unknownAssumed ?? []) unknown.add(toHex(id));
    if (answer.unknownAssumed?.length) continue;
    if (answer.results?.length !== updates.length)
      throw new DhtError('malformed-answer', 'the node did not answer for each pushed ref');
    for (const note of answer.notes ?? []) job.onNote?.(note);
    const results = answer.results.map(({ refusal }, at) => ({
      name: updates[at].name,
      refusal: refusal || undefined,
    }));
    if (results.some(({ refusal }) => !refusal)) connection.repositoryMissing = false;
    exchange.falsePositives = unknown.size;
    exchange.refused = results.filter(({ refusal }) => refusal).length;
    job.exchanges.record(repository.gitDir, exchange);
    return results;
  }
  throw new DhtError('garbage-collected', 'the cluster lost common commits during this push; push again');
}

/** Fails if the user may not push. The request assumes the zero id, so the node answers without writing anything. */
export async function checkWriteAccess({ connection, config: { hash }, signal }: SendContext): Promise<void> {
  await request(connection, { push: { objectFormat: hash.name, assumed: [fromHex(hash.zero)] } }, { signal });
}
