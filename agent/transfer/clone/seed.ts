// Makes the repository from which the user's own `git clone` borrows its objects.
import { mkdir, mkdtemp, readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { writeFirstRefs } from '../../../platform/first-refs.ts';
import { removeFolder } from '../../../platform/remove-folder.ts';
import { abortable } from '../../../shared/async/signals.ts';
import { decodeText, encodeText, toByteString } from '../../../shared/bytes.ts';
import { ignoring } from '../../../shared/errors.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import { BRANCHES, TAGS } from '../../../shared/git/ref-name.ts';
import { clusterUrl, notClusterUrl } from '../../../shared/protocol/git-url.ts';
import { staleWarning, type CloneSeed, type Params } from '../../client/api.ts';
import { GitConfig } from '../../git/config.ts';
import { Repository } from '../../git/repository.ts';
import { runGit } from '../../git/run.ts';
import type { ClusterRefs } from '../../remote/cluster-refs.ts';
import type { Connection } from '../../remote/connection.ts';
import { isCluster } from '../../remote/discovery.ts';
import { newExchange, type Exchange } from '../exchange.ts';
import type { CloneContext } from './clone.ts';
import { getCloneObjects } from './objects.ts';
import { clonedRefs } from './refs.ts';

/** A seed of this age was left by a command that was killed. */
const ABANDONED_MS = 86_400_000;

/** Does the work of the method `seedClone`. On failure nothing is left. */
export async function makeSeed(
  { url, settings = [], verify, checkout: name }: Params<'seedClone'>,
  context: Omit<CloneContext, 'register'>,
): Promise<CloneSeed & { exchange: Exchange }> {
  const { home, pool, signal } = context;
  const address = clusterUrl(url);
  if (!address) throw notClusterUrl(url, 'not-a-cluster');
  return pool.use(address, undefined, async (connection) => {
    const cluster = await connection.currentRefs(signal);
    // A far host is checked during the download.
    const hostCheck = connection.usesOtherRegion() ? connection.hostRegionFails() : undefined;
    const refs = clonedRefs({ remote: '', bare: true, cluster });
    const tips = [...new Set(refs.values())];
    const repository = new Repository(await newFolder(join(home, 'seeds')));
    const { gitDir } = repository;
    try {
      await runGit(
        ['init', '--quiet', '--bare', '--template=', `--object-format=${cluster.hash.name}`, '--', gitDir],
        { signal },
      );
      const config = new GitConfig([...settings, ['extensions.objectformat', cluster.hash.name]]);
      const exchange = newExchange(connection.displayUrl);
      const checkout = name === undefined ? undefined : resolveCheckout(cluster, name);
      const verifyLater = verify === 'later' ? { checkout } : undefined;
      const job = { ...context, repository, config, connection, wants: tips, exchange, verifyLater };
      const id = tips.length > 0 ? (await getCloneObjects(job)).unverified : undefined;
      // Git takes the refs of a repository that it borrows from as complete, and does not ask for them.
      await writeFirstRefs(gitDir, [...refs], (args, input) =>
        repository.git(args, { input: toByteString(input), signal }),
      );
      const head = cluster.refs.get('HEAD')?.symref;
      if (head?.startsWith(BRANCHES))
        await repository.git(['symbolic-ref', 'HEAD', decodeText(head)], { signal });
      const hostIsDown = await abortable(hostCheck ?? isHostDown(connection, signal), signal);
      signal.throwIfAborted();
      const unverified = id === undefined ? undefined : { id, checkout };
      const stale = staleWarning(cluster.problems);
      return { gitDir, tips, upstream: cluster.upstream, hostIsDown, stale, unverified, exchange };
    } catch (error) {
      await removeFolder(gitDir);
      throw error;
    }
  });
}

/** Whether `git clone` could not use the URL's host, although other nodes have served the agent. */
async function isHostDown(connection: Connection, signal: AbortSignal): Promise<boolean> {
  if (connection.usesOtherRegion()) return connection.hostRegionFails();
  const { url } = connection;
  const usesOtherNode = connection.knownNodes().some(({ inUse, origin }) => inUse && origin !== url.origin);
  return usesOtherNode && !(await isCluster(url, signal));
}

/** What `git clone --branch NAME` checks out, or for `HEAD`, a clone without that option. */
function resolveCheckout(cluster: ClusterRefs, name: string): ObjectId | undefined {
  if (name === 'HEAD') return cluster.resolve(name);
  return cluster.resolve(BRANCHES + encodeText(name)) ?? cluster.resolve(TAGS + encodeText(name));
}

async function newFolder(parent: string): Promise<string> {
  await mkdir(parent, { recursive: true, mode: 0o700 });
  const names = await readdir(parent);
  for (const path of names.map((name) => join(parent, name))) {
    const stats = await stat(path).catch(ignoring('ENOENT'));
    if (stats && Date.now() - stats.mtimeMs > ABANDONED_MS) await removeFolder(path);
  }
  return mkdtemp(join(parent, 'seed-'));
}
