import { DhtError } from '../../shared/errors.ts';
import { fromHex, toHex, type ObjectId } from '../../shared/git/object-id.ts';
import type { wire } from '../../shared/wire/messages.ts';
import type { Progress } from '../client/api.ts';
import type { Connection } from '../cluster/connection.ts';
import type { Exchange } from '../cluster/exchange.ts';
import { fetchPack } from '../cluster/fetch-pack.ts';
import type { GitConfig } from '../repository/config.ts';
import { fsckFlags, type Quarantine } from '../repository/quarantine.ts';
import type { Remote } from '../repository/remotes.ts';
import { firstHaves, widerHaves, type HaveSource } from './haves.ts';

export interface Download extends HaveSource {
  connection: Connection;
  config: GitConfig;
  remote: Remote;
  quarantine: Quarantine;
  exchange: Exchange;
  onProgress?: (progress: Progress) => void;
}

/** Negotiates a pack with what `wants` reach, and indexes it in the quarantine. */
export async function download(wants: ObjectId[], context: Download): Promise<void> {
  const { connection, repository, config, remote, quarantine, exchange, signal, onProgress } = context;
  const shallows = await repository.shallows();
  const round = (haves: ObjectId[], done: boolean): Promise<wire.FetchPlan.$Properties> =>
    fetchPack(connection, {
      wants,
      haves,
      exchange,
      signal,
      options: {
        done,
        // A partial clone may lack the bases.
        thin: !config.partial,
        includeTags: remote.tags !== 'none',
        shallows: shallows.map(fromHex),
        filter: remote.filter,
      },
      receive(pack, plan) {
        if (plan.shallows?.some((id) => !shallows.includes(toHex(id))))
          throw new DhtError(
            'UNSUPPORTED',
            'the new commits would move the shallow boundary; run "git fetch"',
          );
        return quarantine.index(pack, {
          promisor: remote.promisor,
          flags: fsckFlags(config),
          signal,
          onProgress,
        });
      },
    });

  const likely = firstHaves(context);
  const first = likely.length > 0 ? await round(likely, false) : undefined;
  if (first && !first.retry) return;
  const last = await round(await widerHaves(context, new Set(first?.unknownHaves?.map(toHex))), true);
  if (last.retry) throw new DhtError('CORRUPT', 'the node sent no pack in the last round of a fetch');
}
