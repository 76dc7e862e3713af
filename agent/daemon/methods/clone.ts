import { DhtError } from '../../../shared/errors.ts';
import { clone } from '../../transfer/clone/clone.ts';
import { absolutePath, type Handlers } from './handler.ts';

export const cloneMethods = {
  async clone(
    { url, path, bare },
    { agent: { home, pool, packs, registry, exchanges }, signal, onProgress },
  ) {
    if (typeof url !== 'string')
      throw new DhtError('invalid-argument', 'the parameter "url" must be a string');
    return clone(
      { url, path: absolutePath(path), bare },
      {
        home,
        pool,
        packs,
        signal,
        onProgress,
        async register(repository, exchange) {
          // A repository that was deleted from this place has no say in the new one's settings.
          if (registry.has(repository.gitDir)) await registry.remove(await registry.find(repository.gitDir));
          registry.add(repository);
          exchanges.record(repository.gitDir, exchange);
        },
      },
    );
  },
} satisfies Partial<Handlers>;
