// Does in the background what a request for each of the region's own repositories would do first.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { DhtError, hasReason } from '../../shared/errors.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { tryDecoding } from '../backend/records.ts';
import { decodeManifest, manifestKey } from '../repository/manifest.ts';
import { isCachedName } from '../repository/name-index.ts';
import type { Repositories } from '../repository/repository.ts';
import type { Homes } from './homes.ts';
import type { Fence, SharedState } from './shared-state.ts';

const RETRY_MS = 10_000;

interface Dependencies {
  meta: MetadataStore;
  repositories: Repositories;
  homes: Homes;
  state: SharedState;
  log: Logger;
  stopping: AbortSignal;
}

/**
 * Sets aside each home that is fenced, which stops its webhooks and its mirror. Also has the root record the repositories
 * that are older than the federation.
 */
export function checkHomesInBackground({
  meta,
  repositories,
  homes,
  state,
  log,
  stopping,
}: Dependencies): void {
  async function check(name: string): Promise<void> {
    const { repository, snapshot } = await repositories.find(name);
    if (snapshot) await homes.checkStored(repository, snapshot);
  }

  let applied = new Map<string, Fence>();
  function applyFences(): void {
    for (const [name, { term }] of state.fences)
      if (applied.get(name)?.term !== term) check(name).catch(() => {});
    applied = state.fences;
  }

  async function register(): Promise<void> {
    const names = [];
    for await (const { key, value } of meta.scan(manifestKey(''))) {
      const manifest = tryDecoding(() => decodeManifest(value, key));
      if (!(manifest instanceof DhtError) && !manifest.home && manifest.term === 0) names.push(manifest.name);
    }
    for (const name of names.filter((each) => !isCachedName(each))) {
      stopping.throwIfAborted();
      await check(name).catch((error: unknown) => {
        if (!hasReason(error, 'name-taken')) throw error;
        log.warn({ repository: name, problem: DhtError.from(error).message }, 'a repository is not served');
      });
    }
  }

  async function registerUntilDone(): Promise<void> {
    while (!stopping.aborted) {
      try {
        return await register();
      } catch {
        // The link has reported a root that is out of reach.
        await sleep(RETRY_MS, undefined, { ref: false });
      }
    }
  }

  state.events.on('change', applyFences);
  applyFences();
  void registerUntilDone();
}
