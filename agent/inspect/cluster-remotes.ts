import { clusterUrl, parseGitUrl } from '../../shared/protocol/git-url.ts';
import type { Result } from '../client/api.ts';
import { GitConfig } from '../git/config.ts';
import { readRemotes, sourceUrl } from '../git/remotes.ts';
import type { Repository } from '../git/repository.ts';
import { canPoll } from '../git/transport.ts';
import { isCluster } from '../remote/discovery.ts';

/** Sorts a repository's remotes into clusters and plain remotes that git can poll. It sends no credentials. */
export async function clusterRemotes(
  repository: Repository,
  signal: AbortSignal,
): Promise<Result<'clusterRemotes'>> {
  const config = await GitConfig.read(repository);
  const all = readRemotes(config);
  const answers = all.map(async (remote) => {
    const { name, skipFetchAll } = remote;
    const url = sourceUrl(remote);
    const target = clusterUrl(url);
    if (!target || skipFetchAll) return [];
    return parseGitUrl(url).helper === 'dht' || (await isCluster(target, signal, repository.gitDir))
      ? [name]
      : [];
  });
  const remotes = (await Promise.all(answers)).flat();
  const others = all.filter((remote) => !remotes.includes(remote.name) && canPoll(remote, config));
  return { remotes, plain: others.map(({ name }) => name) };
}
