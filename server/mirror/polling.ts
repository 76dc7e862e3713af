import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { coalesce } from '../../shared/async/coalesce.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import { rankNodes } from '../../shared/identity/rendezvous.ts';
import type { Entry, MetadataStore, Watch } from '../backend/metadata-store.ts';
import { tryDecoding, unixTime } from '../backend/records.ts';
import { ALIVE, servingNodes } from '../membership/registry.ts';
import { decodeManifest, manifestKey } from '../repository/manifest.ts';
import type { Repositories, Repository } from '../repository/repository.ts';
import type { Mirrors } from './mirrors.ts';
import { MIRRORS } from './records.ts';
import { fingerprint } from './upstream.ts';

const RETRY_MS = 5000;
/** After failures the wait doubles, up to this or the mirror's interval. */
const MAX_BACKOFF_MS = 5 * 60_000;
/** A fingerprint leaves out HEAD, so a full sync runs after this many polls in any case. */
const POLLS_PER_SYNC = 30;

interface Polling {
  meta: MetadataStore;
  repositories: Repositories;
  mirrors: Mirrors;
  log: Logger;
}

/** Polls the mirrors that rendezvous hashing assigns to the node `locator`, among the nodes that are serving. */
export async function startPolling(polling: Polling, locator: string, stopping: AbortSignal): Promise<Watch> {
  const { meta, log } = polling;
  const polls = new Map<string, AbortController>();

  async function reconcile(): Promise<void> {
    const entries = [];
    for await (const entry of meta.scan(MIRRORS)) entries.push(entry);
    const nodes = entries.length > 0 ? await servingNodes(meta) : [];
    const unwanted = new Set(polls.keys());
    for (const entry of entries) {
      const id = entry.key.slice(MIRRORS.length);
      const poll = `${id} ${entry.revision}`;
      if (rankNodes(nodes, id).at(0)?.locator !== locator || unwanted.delete(poll) || stopping.aborted)
        continue;
      const aborter = new AbortController();
      polls.set(poll, aborter);
      void keepPolling(polling, { id, entry }, aborter.signal);
    }
    for (const poll of unwanted) {
      polls.get(poll)?.abort();
      polls.delete(poll);
    }
  }

  const refresh = coalesce(async () => {
    if (stopping.aborted) return;
    await reconcile().catch((error: unknown) => {
      if (!stopping.aborted) log.warn({ err: error }, 'the mirrors cannot be listed');
      setTimeout(() => void refresh(), RETRY_MS).unref();
    });
  });

  const watches = await Promise.all([MIRRORS, ALIVE].map((key) => meta.watch(key, () => void refresh())));
  await refresh();
  return {
    async close() {
      for (const poll of polls.values()) poll.abort();
      await Promise.all(watches.map((watch) => watch.close()));
    },
  };
}

async function keepPolling(
  { meta, repositories, mirrors, log }: Polling,
  { id, entry }: { id: string; entry: Entry },
  signal: AbortSignal,
): Promise<void> {
  const settings = tryDecoding(() => mirrors.settings.decode(entry));
  const intervalMs = settings instanceof DhtError ? RETRY_MS : settings.intervalSeconds * 1000;
  /** Fingerprint of the upstream's refs at the last good sync. */
  let synced: string | undefined;
  let lastProblem = '';

  async function poll(count: number): Promise<boolean> {
    const entry = await meta.get(manifestKey(id));
    const manifest = entry && decodeManifest(entry.value, id);
    // During a move two regions have the settings, and only the home polls.
    if (!manifest || manifest.home || manifest.movingTo) return true;
    const repository = repositories.open(manifest.name);
    if ((await mirrors.waitMs(repository)) > 0) return true;
    const started = unixTime();
    const now = await fingerprintOf(repository);
    if (now && now === synced && count % POLLS_PER_SYNC > 0)
      return mirrors.recordUnchanged(repository, started).then(() => true);
    const succeeded = await mirrors.syncInBackground(repository);
    // If the upstream moved during the sync, it could later move back to `now` unnoticed.
    synced = succeeded && now === (await fingerprintOf(repository)) ? now : undefined;
    return succeeded;
  }

  async function fingerprintOf(repository: Repository): Promise<string | undefined> {
    // The sync reports settings that cannot be read.
    if (settings instanceof DhtError) return undefined;
    try {
      const address = mirrors.parse(settings.upstream);
      return 'path' in address ? undefined : await fingerprint(address, signal);
    } catch (error) {
      const failure = DhtError.from(error);
      const { message } = failure;
      // Recording the wait keeps the sync from following. If it follows and succeeds, only the log can say why.
      if (hasReason(failure, 'upstream-rate-limited')) await mirrors.record(repository, { failure });
      else if (!signal.aborted && message !== lastProblem)
        log.warn({ err: error }, "cannot list the upstream's refs; syncing in full instead");
      lastProblem = message;
      return undefined;
    }
  }

  // The first wait is random, so that a node which takes over many mirrors does not ask all at once.
  let waitMs = Math.random() * intervalMs;
  let count = 0;
  while (await sleep(waitMs, true, { signal, ref: false }).catch(() => false)) {
    const succeeded = await poll(++count).catch(() => false);
    waitMs = succeeded ? intervalMs : Math.max(intervalMs, Math.min(2 * waitMs, MAX_BACKOFF_MS));
  }
}
