import { clusterUrl, parseGitUrl } from '../../shared/protocol/git-url.ts';
import type { Result } from '../client/api.ts';
import { GitConfig } from '../git/config.ts';
import { canPoll, readRemotes, sourceUrl, type Remote } from '../git/remotes.ts';
import type { Repository } from '../git/repository.ts';
import { isCluster } from '../remote/discovery.ts';

/** Sorts a repository's remotes into clusters and plain remotes that git can poll. It sends no credentials. */
export async function clusterRemotes(
  repository: Repository,
  signal: AbortSignal,
): Promise<Result<'clusterRemotes'>> {
  const config = await GitConfig.read(repository);
  const all = readRemotes(config);
  async function isOnCluster(remote: Remote): Promise<boolean> {
    const url = clusterUrl(sourceUrl(remote));
    if (!url || remote.skipFetchAll) return false;
    return parseGitUrl(sourceUrl(remote)).helper === 'dht' || isCluster(url, signal, repository.gitDir);
  }
  const answers = await Promise.all(all.map(isOnCluster));
  const remotes = all.filter((_, at) => answers[at]).map(({ name }) => name);
  const others = all.filter((remote) => !remotes.includes(remote.name) && canPoll(remote, config));
  return { remotes, plain: others.map(({ name }) => name) };
}
