import { rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import { removeVia } from './via.ts';
import { GitConfig } from '../git/config.ts';
import type { Repository } from '../git/repository.ts';

/** Removes the settings and refs that registering added to a repository. The objects are left to `git gc`. */
export async function removeTraces(repository: Repository): Promise<void> {
  const config = await GitConfig.read(repository);
  await removeVia(repository, config);
  // Then `git maintenance` keeps the same refs.
  if (config.all('maintenance.repo').includes(repository.path)) return;
  const input = await repository.git(['for-each-ref', '--format=delete %(refname)', 'refs/prefetch/']);
  if (input) await repository.git(['update-ref', '--no-deref', '--stdin'], { input });
  await rmdir(join(repository.gitDir, 'refs/prefetch')).catch(() => {});
}
