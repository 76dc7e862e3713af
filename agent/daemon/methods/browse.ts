import { DhtError } from '../../../shared/errors.ts';
import { clusterRemotes } from '../../inspect/incoming/cluster-remotes.ts';
import { listCommits } from '../../inspect/incoming/commits.ts';
import { listChangedFiles, readBlob } from '../../inspect/incoming/files.ts';
import type { Page } from '../../client/browse-api.ts';
import { presentObjects } from '../../git/objects.ts';
import { readRemotes } from '../../git/remotes.ts';
import { Repository } from '../../git/repository.ts';
import { absolutePath, type Handlers } from './handler.ts';

function checkPage({ skip = 0, limit }: Page): void {
  if ([skip, limit].every((amount) => Number.isInteger(amount) && amount >= 0 && amount < 2 ** 30)) return;
  throw new DhtError('invalid-argument', 'the parameters "skip" and "limit" must be whole numbers');
}

/** The repository at `path`, which must hold each of `ids`. */
async function holding(path: string, ids: unknown[], signal: AbortSignal): Promise<Repository> {
  if (!ids.every((id): id is string => typeof id === 'string' && /^[0-9a-f]{40}([0-9a-f]{24})?$/.test(id)))
    throw new DhtError('invalid-argument', 'an object must be named by its full id');
  const repository = await Repository.locate(absolutePath(path));
  const present = await presentObjects(repository, ids, { signal });
  const absent = ids.find((id) => !present.has(id));
  if (!absent) return repository;
  throw new DhtError('object-not-found', `${absent} has not been downloaded to ${repository.path}`);
}

export const browseMethods = {
  async locate({ path }) {
    return { gitDir: (await Repository.locate(absolutePath(path))).gitDir };
  },

  async clusterRemotes({ path }, { signal }) {
    return clusterRemotes(await Repository.locate(absolutePath(path)), signal);
  },

  async incomingBranches(params, { agent }) {
    checkPage(params);
    const { config, incoming } = await agent.registry.find(absolutePath(params.path));
    return config ? incoming.page(readRemotes(config), params) : { branches: [], total: 0 };
  },

  async commits(params, { signal }) {
    checkPage(params);
    const { path, to, from } = params;
    return listCommits(await holding(path, [from ?? to, to], signal), params, signal);
  },

  async changedFiles(params, { signal }) {
    checkPage(params);
    const { path, to, from } = params;
    return listChangedFiles(await holding(path, [from ?? to, to], signal), params, signal);
  },

  async fileContent({ path, id }, { signal }) {
    return readBlob(await holding(path, [id], signal), id, signal);
  },
} satisfies Partial<Handlers>;
