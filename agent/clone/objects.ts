import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object-id.ts';
import type { Progress } from '../client/api.ts';
import type { Connection } from '../cluster/connection.ts';
import type { Exchange } from '../cluster/exchange.ts';
import { fetchPack } from '../cluster/fetch-pack.ts';
import type { GitConfig } from '../repository/config.ts';
import { presentObjects } from '../repository/objects.ts';
import { fsckFlags, Quarantine } from '../repository/quarantine.ts';
import type { Repository } from '../repository/repository.ts';

export interface CloneDownload {
  /** New and empty. */
  repository: Repository;
  config: GitConfig;
  connection: Connection;
  exchange: Exchange;
  home: string;
  signal: AbortSignal;
  onProgress: (progress: Progress) => void;
}

/** Puts all that `wants` reach into a new repository, and proves it. */
export async function getCloneObjects(wants: ObjectId[], context: CloneDownload): Promise<void> {
  const { repository, config, connection, exchange, home, signal, onProgress } = context;
  // Git follows every link while it indexes, which spares a walk over the whole history afterwards.
  const flags = ['--check-self-contained-and-connected', ...fsckFlags(config)];
  const quarantine = await Quarantine.open(repository, home);
  try {
    await fetchPack(connection, {
      wants,
      haves: [],
      options: { done: true },
      exchange,
      signal,
      receive: (pack) => quarantine.index(pack, { flags, signal, onProgress }),
    });
    const present = await presentObjects(repository, wants, { signal, env: quarantine.env });
    const absent = wants.find((id) => !present.has(id));
    if (absent) throw new DhtError('MISSING_OBJECT', `the cluster's pack lacks ${absent}, which a ref names`);
    await quarantine.publish();
  } finally {
    await quarantine.close();
  }
}
