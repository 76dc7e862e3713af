// Keeps a sender for each webhook, and wakes it when the metadata store reports a change that concerns it.
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit, { type LimitFunction } from 'p-limit';
import { Counter, Gauge, Histogram, type Registry } from 'prom-client';
import { coalesce } from '../../../shared/async/coalesce.ts';
import { LOCKS } from '../../backend/locks.ts';
import type { Watch } from '../../backend/metadata-store.ts';
import { manifestKey } from '../../repository/manifest.ts';
import { cursorEntries, CURSORS, WEBHOOKS } from './records.ts';
import { Sender, SENDING, type SenderContext, type WebhookTiming } from './sender.ts';

const DEFAULT_TIMING: WebhookTiming = {
  timeoutMs: 30_000,
  firstRetryMs: 1000,
  maxRetryMs: 300_000,
  lingerMs: 1000,
};
const CONCURRENT_CHECKS = 16;
const CONCURRENT_EVENTS = 4;
/** Thousands of repositories may have one endpoint. If it hangs, only so many hold a lock, an event and a socket. */
const CONCURRENT_PER_ENDPOINT = 16;
const RETRY_MS = 5000;
const CLOSE_TIMEOUT_MS = 2000;

interface Parts extends Omit<
  SenderContext,
  'timing' | 'limitChecks' | 'limitEvents' | 'limitEndpoint' | 'onAttempt'
> {
  registry: Registry;
  timing?: Partial<WebhookTiming>;
}

/** Delivers webhooks until `stopping` aborts. `close` then waits until this node has released its locks. */
export async function startWebhookDelivery(parts: Parts): Promise<Watch> {
  const { meta, log, stopping } = parts;
  /** By the repository's id, and then by the hook's. */
  const senders = new Map<string, Map<string, Sender>>();
  const sendersOf = (id: string): Sender[] =>
    (id ? [senders.get(id)] : [...senders.values()]).flatMap((hooks) => [...(hooks?.values() ?? [])]);
  const context: SenderContext = {
    ...parts,
    timing: { ...DEFAULT_TIMING, ...parts.timing },
    limitChecks: pLimit(CONCURRENT_CHECKS),
    limitEvents: pLimit(CONCURRENT_EVENTS),
    limitEndpoint: limitByKey(CONCURRENT_PER_ENDPOINT),
    onAttempt: addMetrics(parts.registry, () => sendersOf('').filter(({ isFailing }) => isFailing).length),
  };

  const wake = (sender?: Sender): void => void sender?.wake();

  /** Reads which hooks a repository has. The empty id stands for all repositories, here and below. */
  async function reload(id: string): Promise<void> {
    const entries = await cursorEntries(meta, id);
    const earlier = new Map(id ? [[id, senders.get(id)]] : senders);
    for (const repositoryId of earlier.keys()) senders.delete(repositoryId);
    for (const { key } of entries) {
      const [repositoryId, hookId] = key.slice(CURSORS.length).split('.');
      const sender = earlier.get(repositoryId)?.get(hookId) ?? new Sender(context, repositoryId, hookId);
      senders.set(repositoryId, (senders.get(repositoryId) ?? new Map<string, Sender>()).set(hookId, sender));
    }
    sendersOf(id).forEach(wake);
  }

  const changed = new Set<string>();
  const reloadChanged = coalesce(async () => {
    for (const id of changed) {
      if (stopping.aborted) return;
      changed.delete(id);
      try {
        await reload(id);
      } catch (error) {
        if (!stopping.aborted) log.warn({ err: error }, 'the webhooks cannot be listed');
        changed.add(id);
        setTimeout(() => void reloadChanged(), RETRY_MS).unref();
        return;
      }
    }
  });
  function onHooksChanged(id: string): Promise<void> {
    changed.add(id);
    return reloadChanged();
  }

  // A watch gives its own prefix if it does not know which key has changed.
  const watch = (prefix: string, listener: (rest: string) => unknown): Promise<Watch> =>
    meta.watch(prefix, (key) => void listener(key.slice(prefix.length)));
  const watches = await Promise.all([
    watch(WEBHOOKS, onHooksChanged),
    watch(manifestKey(''), (id) => sendersOf(id).forEach(wake)),
    watch(LOCKS + SENDING, (name) => {
      const [id, hookId] = name.split('.');
      if (name) wake(senders.get(id)?.get(hookId));
      else sendersOf('').forEach(wake);
    }),
  ]);
  await onHooksChanged('');
  return {
    async close() {
      // This also ends the wait of each sender that lingers.
      const ended = Promise.all(sendersOf('').map((sender) => sender.wake()));
      await Promise.all(watches.map((each) => each.close()));
      await Promise.race([ended, sleep(CLOSE_TIMEOUT_MS, undefined, { ref: false })]);
    },
  };
}

function limitByKey(concurrency: number): SenderContext['limitEndpoint'] {
  const limits = new Map<string, { limit: LimitFunction; users: number }>();
  return (key, work) => {
    const state = limits.get(key) ?? { limit: pLimit(concurrency), users: 0 };
    limits.set(key, state);
    state.users++;
    return state
      .limit(work, () => state.users > concurrency)
      .finally(() => --state.users === 0 && limits.delete(key));
  };
}

function addMetrics(registry: Registry, countFailing: () => number): SenderContext['onAttempt'] {
  const registers = [registry];
  const attempts = new Counter({
    name: 'git_dht_webhook_deliveries_total',
    help: 'Attempts to deliver an event, by whether the endpoint accepted it.',
    labelNames: ['outcome'],
    registers,
  });
  for (const outcome of ['delivered', 'failed']) attempts.inc({ outcome }, 0);
  const seconds = new Histogram({
    name: 'git_dht_webhook_seconds',
    help: 'How long endpoints took to answer.',
    buckets: [0.025, 0.1, 0.5, 2.5, 10],
    registers,
  });
  const failing: Gauge = new Gauge({
    name: 'git_dht_webhooks_failing',
    help: 'Hooks whose last attempt, by any node, has failed.',
    registers,
    collect: () => failing.set(countFailing()),
  });
  return ({ error, status, milliseconds }) => {
    attempts.inc({ outcome: error ? 'failed' : 'delivered' });
    if (status) seconds.observe(milliseconds / 1000);
  };
}
