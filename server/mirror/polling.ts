import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { rankNodes } from '../../shared/identity/rendezvous.ts';
import { ALIVE, servingNodes } from '../membership/registry.ts';
import { decodeManifest, manifestKey } from '../repository/manifest.ts';
import type { Repositories } from '../repository/repository.ts';
import { decodeRecord, stored } from '../backend/records.ts';
import type { Watch } from '../backend/metadata-store.ts';
import { parseUpstream } from './address.ts';
import { fingerprint } from './fingerprint.ts';
import { MIRRORS, recordSync } from './records.ts';

const RETRY_MS = 5000;
/** After failures the wait doubles, up to this or the mirror's interval. */
const MAX_BACKOFF_MS = 5 * 60_000;
/** A fingerprint leaves out HEAD, so every so many polls read the whole advertisement. */
const POLLS_PER_SYNC = 30;

/** Polls the mirrors that rendezvous hashing gives this node, among the nodes that hold a lease. */
export async function startPolling(repositories: Repositories, locator: string): Promise<Watch> {
  const { meta, log, stopping } = repositories.services;
  const polls = new Map<string, AbortController>();
  const inTurn = pLimit(1);

  async function reconcile(): Promise<void> {
    const entries = [];
    for await (const entry of meta.scan(MIRRORS)) entries.push(entry);
    const nodes = entries.length > 0 ? await servingNodes(meta) : [];
    const unwanted = new Set(polls.keys());
    for (const { key, value, revision } of entries) {
      const id = key.slice(MIRRORS.length);
      const poll = `${id} ${revision}`;
      if (rankNodes(nodes, id).at(0)?.locator !== locator || unwanted.delete(poll) || stopping.aborted)
        continue;
      const settings = decodeRecord(stored.Mirror, value, `the record ${key}`);
      const aborter = new AbortController();
      polls.set(poll, aborter);
      void keepPolling(repositories, { id, settings }, aborter.signal);
    }
    for (const poll of unwanted) {
      polls.get(poll)?.abort();
      polls.delete(poll);
    }
  }

  function changed(): void {
    if (inTurn.pendingCount > 0 || stopping.aborted) return;
    inTurn(reconcile).catch((error: unknown) => {
      if (!stopping.aborted) log.warn({ err: error }, 'the mirrors cannot be listed');
      setTimeout(changed, RETRY_MS).unref();
    });
  }

  const watches = await Promise.all([MIRRORS, ALIVE].map((key) => meta.watch(key, changed)));
  changed();
  await inTurn(() => {});
  return {
    async close() {
      for (const poll of polls.values()) poll.abort();
      await Promise.all(watches.map((watch) => watch.close()));
    },
  };
}

async function keepPolling(
  repositories: Repositories,
  { id, settings }: { id: string; settings: stored.Mirror },
  signal: AbortSignal,
): Promise<void> {
  const { meta, mirrors } = repositories.services;
  const intervalMs = settings.intervalSeconds * 1000;
  /** The upstream's, from just before the last sync that worked. */
  let level: string | undefined;

  async function poll(count: number): Promise<boolean> {
    const entry = await meta.get(manifestKey(id));
    if (!entry) return true;
    const repository = repositories.open(decodeManifest(entry.value, id).name);
    await repository.snapshot();
    const started = Math.floor(Date.now() / 1000);
    const now = await fingerprintOf(settings.upstream);
    if (now && now === level && count % POLLS_PER_SYNC > 0)
      return recordSync(repository, started, '').then(() => true);
    const worked = await mirrors.sync(repository);
    // If the upstream moved during the sync, it could later move back to `now` unnoticed.
    level = worked && now === (await fingerprintOf(settings.upstream)) ? now : undefined;
    return worked;
  }

  async function fingerprintOf(upstream: string): Promise<string | undefined> {
    try {
      const address = parseUpstream(upstream, mirrors.protocols);
      return 'path' in address ? undefined : await fingerprint(address, signal);
    } catch {
      // The sync says what is wrong.
      return undefined;
    }
  }

  // The first wait is random, so that a node which takes over many mirrors does not ask all at once.
  let waitMs = Math.random() * intervalMs;
  for (let count = 1; await sleep(waitMs, true, { signal, ref: false }).catch(() => false); count++) {
    const worked = await poll(count).catch(() => false);
    waitMs = worked ? intervalMs : Math.max(intervalMs, Math.min(2 * waitMs, MAX_BACKOFF_MS));
  }
}
