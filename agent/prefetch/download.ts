import { DhtError } from '../../shared/errors.ts';
import { fromHex, toHex, type ObjectId } from '../../shared/git/object-id.ts';
import type { Progress } from '../client/api.ts';
import { fsckChecks } from '../git/fsck.ts';
import type { Quarantine } from '../git/quarantine.ts';
import type { Remote } from '../git/remotes.ts';
import type { Exchange } from '../transfer/exchange.ts';
import { negotiate } from '../transfer/negotiation/fetch.ts';
import type { HaveSource } from '../transfer/negotiation/haves.ts';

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
  await negotiate(
    {
      ...context,
      wants,
      options,
      receive(pack, plan) {
        if (plan.shallows?.some((id) => !shallows.includes(toHex(id))))
          throw new DhtError(
            'shallow-boundary',
            'the new commits would move the shallow boundary; run "git fetch"',
          );
        return quarantine.index(pack, indexing);
      },
    },
    exchange,
  );
}
