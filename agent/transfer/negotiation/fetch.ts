import { DhtError } from '../../../shared/errors.ts';
import { fromHex, toHex, type ObjectId } from '../../../shared/git/object.ts';
import type { wire } from '../../../shared/rpc/messages.ts';
import type { Progress } from '../../client/api.ts';
import { fsckChecks } from '../../git/fsck.ts';
import type { Quarantine } from '../../git/quarantine.ts';
import { listRefs, type LocalRefs } from '../../git/refs.ts';
import type { Remote } from '../../git/remotes.ts';
import { newExchange, type Exchange, type ExchangeLog, type TransferContext } from '../exchange.ts';
import { fetchPack, type FetchRound } from '../fetch-pack.ts';
import { fallbackHaves, probableHaves, type HaveSource } from './haves.ts';

interface FetchJob extends TransferContext, Omit<FetchRound, 'haves' | 'options' | 'exchange'> {
  /** The other fields of the request. `shallows` defaults to the repository's boundary. */
  options: Omit<FetchRound['options'], 'done'>;
  /** The repository's refs, if the caller has already listed them. */
  local?: LocalRefs;
  /** The current values of the refs that are about to move, which are the best haves. */
  previous?: ObjectId[];
  /** Sends no haves, as `git fetch --refetch` does. */
  refetch?: boolean;
}

/** Runs a whole fetch for a Git command, and records it for `git dht explain`. */
export async function negotiatedFetch(job: FetchJob & { exchanges: ExchangeLog }): Promise<void> {
  const exchange = newExchange(job.connection.displayUrl, 'fetch', 'git');
  await negotiate(job, exchange);
  job.exchanges.record(job.repository.gitDir, exchange);
}

/** Chooses haves and runs one round, or two if the cluster lacks one of them. It counts the rounds in `exchange`. */
export async function negotiate(job: FetchJob, exchange: Exchange): Promise<wire.FetchPlan.$Properties> {
  const { repository, connection, signal, previous = [] } = job;
  const shallows = job.options.shallows ?? (await repository.shallows()).map(fromHex);
  const round = async (haves: ObjectId[], done: boolean): Promise<wire.FetchPlan.$Properties> => {
    const options = { ...job.options, shallows, done };
    const plan = await fetchPack(connection, { ...job, haves, options, exchange });
    if (plan.retry && done)
      throw new DhtError('malformed-answer', 'the node sent no pack in the last round of a fetch');
    return plan;
  };
  if (job.refetch) return round([], true);

  const source = { ...job, previous, local: job.local ?? (await listRefs(repository, signal)) };
  const probable = await probableHaves(source, exchange);
  if (probable.length > 0 || connection.filters.known) {
    const plan = await round(probable, probable.length === 0);
    if (!plan.retry) return plan;
  }
  return round(await fallbackHaves(source, exchange), true);
}

interface Download extends HaveSource {
  remote: Remote;
  quarantine: Quarantine;
  exchange: Exchange;
  onProgress?: (progress: Progress) => void;
}

/** Negotiates with a node for a pack of what `wants` reach, and indexes it in the quarantine. */
export async function download(wants: ObjectId[], context: Download): Promise<void> {
  const { repository, config, remote, quarantine, exchange, signal, onProgress } = context;
  const shallows = await repository.shallows();
  const options = {
    // A partial clone may lack the delta bases of a thin pack.
    thin: !config.partial,
    includeTags: remote.tags !== 'none',
    shallows: shallows.map(fromHex),
    filter: remote.filter,
  };
  const indexing = { promisor: remote.promisor, checks: fsckChecks(config), signal, onProgress };
  const receive: FetchJob['receive'] = (pack, plan) => {
    if (plan.shallows?.every((id) => shallows.includes(toHex(id))) ?? true)
      return quarantine.index(pack, indexing);
    const message = 'the new commits would move the shallow boundary; run "git fetch"';
    throw new DhtError('shallow-boundary', message);
  };
  await negotiate({ ...context, wants, options, receive }, exchange);
}

/** Downloads blobs that a partial clone lacks into the quarantine. No have could say that it has their delta bases. */
export async function downloadBlobs(
  wants: ObjectId[],
  quarantine: Quarantine,
  context: TransferContext,
): Promise<void> {
  const { connection, signal } = context;
  const receive: FetchJob['receive'] = (pack) => quarantine.index(pack, { promisor: true, signal });
  const job = { ...context, wants, options: { shallows: [], filter: 'blob:none' }, refetch: true, receive };
  await negotiate(job, newExchange(connection.displayUrl, 'fetch', 'prefetch'));
}
