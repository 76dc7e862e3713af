import pLimit from 'p-limit';
import type { Repository } from '../repository/repository.ts';
import type { Protocol } from './address.ts';
import { syncMirror } from './sync.ts';

const CONCURRENT_SYNCS = 4;

/** Runs this node's syncs in the background. However many are asked for while one runs, one more follows. */
export class Mirrors {
  private readonly limit = pLimit(CONCURRENT_SYNCS);
  private readonly running = new Map<string, Promise<unknown>>();
  private readonly waiting = new Map<string, Promise<boolean>>();

  constructor(readonly protocols: readonly Protocol[]) {}

  /** Resolves to whether a sync that began after this call worked. Health tells why not. */
  sync(repository: Repository): Promise<boolean> {
    const { name, services } = repository;
    const next =
      this.waiting.get(name) ??
      Promise.resolve(this.running.get(name)).then(() =>
        this.limit(async () => {
          this.waiting.delete(name);
          const job = syncMirror({ repository, signal: services.stopping }).then(
            () => true,
            () => false,
          );
          this.running.set(name, job);
          return job.finally(() => this.running.delete(name));
        }),
      );
    this.waiting.set(name, next);
    return next;
  }
}
