import { mkdir, realpath, rmdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { DhtError } from '../../../shared/errors.ts';
import { BRANCHES } from '../../../shared/git/ref-name.ts';
import { clusterUrl, notClusterUrl } from '../../../shared/protocol/git-url.ts';
import type { CloneResult, Params, Progress } from '../../client/api.ts';
import { checkCloneTarget } from '../../git/clone-target.ts';
import { GitConfig } from '../../git/config.ts';
import { checkBranches } from '../../git/objects.ts';
import { rewriteUrl } from '../../git/remotes.ts';
import { Repository } from '../../git/repository.ts';
import { runGit } from '../../git/run.ts';
import { isFitForRemote } from '../../git/upstream-url.ts';
import type { MachinePacks } from '../../pack-cache/machine-packs.ts';
import type { Connection } from '../../remote/connection.ts';
import type { ConnectionPool } from '../../remote/pool.ts';
import { newExchange, type Exchange } from '../exchange.ts';
import { getCloneObjects } from './objects.ts';
import { clonedRefs, writeCloneRefs, type CloneLayout } from './refs.ts';

export interface CloneContext {
  home: string;
  pool: ConnectionPool;
  packs: MachinePacks;
  signal: AbortSignal;
  /** It is first called once this clone has claimed the target folder. */
  onProgress: (progress: Progress) => void;
  /** Registers the new repository, as the last step. If it fails, so does the clone. */
  register: (repository: Repository, exchange: Exchange) => Promise<void>;
}

/** The folders that are being cloned into. */
const targets = new Set<string>();

/** Makes a clone without checking it out. On failure the target folder is left as it was. */
export async function clone(params: Params<'clone'>, context: CloneContext): Promise<CloneResult> {
  const { url, path, bare } = params;
  const userConfig = await GitConfig.read();
  const address = clusterUrl(rewriteUrl(url, userConfig));
  // On this error the client falls back to `git clone`.
  if (!address) throw notClusterUrl(url, 'not-a-cluster');
  await checkCloneTarget(path);
  return context.pool.use(address, undefined, async (connection) => {
    const cluster = await connection.currentRefs(context.signal);
    const remote = userConfig.get('clone.defaultremotename') ?? 'origin';
    const upstream = isFitForRemote(cluster.upstream, address) ? cluster.upstream : undefined;
    const layout = { url, upstream, remote, bare, cluster };
    const result = await withTargetFolder(path, (folder) => populate(folder, layout, connection, context));
    if (cluster.upstream) result.mirror = { upstream: cluster.upstream, remote: upstream && remote };
    return result;
  });
}

/** Runs `work` as the only user of an empty folder at `path`, and undoes everything if it fails. */
async function withTargetFolder<T>(path: string, work: (folder: string) => Promise<T>): Promise<T> {
  const firstCreated = await mkdir(path, { recursive: true });
  const folder = await realpath(path);
  if (targets.has(folder))
    throw new DhtError('destination-in-use', `another clone is being made in ${path}`, { path });
  targets.add(folder);
  let emptyAgain: (() => Promise<void>) | undefined;
  try {
    emptyAgain = await checkCloneTarget(folder);
    return await work(folder);
  } catch (error) {
    await emptyAgain?.();
    for (let made = path; firstCreated && made.startsWith(firstCreated); made = dirname(made))
      await rmdir(made).catch(() => {});
    throw error;
  } finally {
    targets.delete(folder);
  }
}

async function populate(
  folder: string,
  layout: CloneLayout,
  connection: Connection,
  context: CloneContext,
): Promise<CloneResult> {
  const { signal, onProgress, register } = context;
  const { bare, cluster } = layout;
  onProgress({ phase: 'Preparing' });
  const init = ['init', '--quiet', `--object-format=${cluster.hash.name}`, ...(bare ? ['--bare'] : [])];
  await runGit([...init, '--', folder], { signal });
  const repository = new Repository(bare ? folder : join(folder, '.git'));
  const config = await GitConfig.read(repository);
  const wants = [...new Set(clonedRefs(layout).values())];
  const exchange = newExchange(connection.displayUrl);
  if (wants.length > 0)
    await getCloneObjects({ ...context, repository, config, connection, wants, exchange });
  const branches = cluster.refs.keys(BRANCHES).map((name) => [name, cluster.resolve(name)] as const);
  await checkBranches(repository, branches, { signal });
  await writeCloneRefs(repository, config, layout);
  signal.throwIfAborted();
  await register(repository, exchange);
  return { gitDir: repository.gitDir, head: cluster.resolve('HEAD'), empty: wants.length === 0 };
}
