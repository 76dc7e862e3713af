import { clusterUrl } from '../cluster/address.ts';
import { isCluster } from '../cluster/discovery.ts';
import { GitConfig } from '../repository/config.ts';
import { readRemotes, sourceUrl } from '../repository/remotes.ts';
import type { Repository } from '../repository/repository.ts';

/** The names of the remotes that are known to be clusters without the use of any credentials. */
export async function clusterRemotes(repository: Repository, signal: AbortSignal): Promise<string[]> {
  const answers = readRemotes(await GitConfig.read(repository)).map(async (remote) => {
    const { name, skipFetchAll } = remote;
    const url = sourceUrl(remote);
    const target = clusterUrl(url);
    if (!target || skipFetchAll) return [];
    return url.startsWith('dht::') || (await isCluster(target, signal)) ? [name] : [];
  });
  return (await Promise.all(answers)).flat();
}
