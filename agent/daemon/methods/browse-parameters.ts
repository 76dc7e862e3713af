// Checks the pages and object ids that the methods for reading a repository take.
import { DhtError } from '../../../shared/errors.ts';
import type { Page } from '../../client/browse-api.ts';
import { presentObjects } from '../../git/objects.ts';
import type { Repository } from '../../git/repository.ts';
import type { ObtainBlobs } from '../../prefetch/missing-blobs.ts';
import { invalidParameter, repositoryAt } from './handler.ts';

export function checkPage({ skip = 0, limit }: Page): void {
  for (const [name, value] of Object.entries({ skip, limit }))
    if (!Number.isInteger(value) || value < 0 || value >= 2 ** 30)
      throw invalidParameter(name, 'a whole number');
}

/** The repository at `path`, which must hold each of `ids`. With `blobSource`, a partial clone first downloads them. */
export async function repositoryWith(
  path: string,
  ids: unknown[],
  signal: AbortSignal,
  blobSource?: (repository: Repository) => ObtainBlobs,
): Promise<Repository> {
  if (!ids.every((id): id is string => typeof id === 'string' && /^[0-9a-f]{40}([0-9a-f]{24})?$/.test(id)))
    throw new DhtError('invalid-argument', 'an object must be named by its full id');
  const repository = await repositoryAt(path);
  await blobSource?.(repository)([ids], signal);
  const present = await presentObjects(repository, ids, { signal });
  const id = ids.find((each) => !present.has(each));
  if (!id) return repository;
  const data = { id, path: repository.path };
  throw new DhtError('object-not-found', `${id} has not been downloaded to ${data.path}`, data);
}
