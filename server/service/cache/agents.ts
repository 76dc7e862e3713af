import { createHash } from 'node:crypto';
import pLimit, { type LimitFunction } from 'p-limit';
import { abortable } from '../../../shared/async/signals.ts';
import { toHex, type ObjectId } from '../../../shared/git/object.ts';
import { isCached, type CachedTarget, type ReadThroughCache } from '../../cache/cache.ts';
import type { Copy } from '../../cache/copy.ts';
import type { HostGit } from '../../host/git.ts';
import { MIRRORED } from '../../mirror/upstream.ts';
import { verifyWebhook, type WebhookEvent } from '../../mirror/webhook.ts';
import { listRefs, type Snapshot } from '../../repository/snapshot.ts';
import { sendRefs, type RefReader } from '../reads.ts';
import type { RequestContext } from '../request-context.ts';

/** After a change, so many of a copy's subscribers ask the host at a time. */
const CONCURRENT_CHECKS = 32;

/**
 * Serves agents from the read-through cache. To them a copy looks like a mirror, but each of their calls asks the host
 * first, and none is answered while the host is down.
 */
export class CachedCalls {
  private readonly limits = new WeakMap<Copy, LimitFunction>();

  constructor(
    private readonly cache: ReadThroughCache,
    private readonly git: HostGit,
  ) {}

  /** Like `request.snapshot`. For the cache, the snapshot has the refs that the host shows this caller now. */
  async snapshot(request: RequestContext, signal: AbortSignal): Promise<Snapshot> {
    const { host } = request.info;
    return isCached(host) ? this.confirm(request, host, signal, true) : request.snapshot();
  }

  /** Asks the host whether the caller may read the repository and these objects, and gets them into the copy. */
  async admit(
    request: RequestContext,
    wants: ObjectId[],
    signal: AbortSignal,
  ): Promise<'hit' | 'miss' | undefined> {
    const { host } = request.info;
    if (!isCached(host)) return undefined;
    await abortable(this.git.checkWants(host, wants), signal);
    const copy = this.cache.copyOf(host);
    await request.useCopy(copy.name);
    const isMiss = wants.length > 0 && !(await copy.has(wants)) && (await copy.download(host, wants, signal));
    if ((await request.useCopy(copy.name)) && wants.length > 0) copy.touch();
    return isMiss ? 'miss' : 'hit';
  }

  async allowedDepth(
    { info: { host } }: RequestContext,
    depth: number,
    shallows: Uint8Array[],
  ): Promise<number> {
    return isCached(host) ? this.cache.allowedDepth(host, { depth, shallows: shallows.map(toHex) }) : depth;
  }

  countFetch({ info: { host } }: RequestContext, result: 'hit' | 'miss' | undefined, bytes: number): void {
    if (isCached(host) && result) this.cache.countRead(host, 'git', result, bytes);
  }

  async subscribe(request: RequestContext, host: CachedTarget, reader: RefReader): Promise<void> {
    const copy = this.cache.copyOf(host);
    const limit = this.limits.get(copy) ?? pLimit(CONCURRENT_CHECKS);
    this.limits.set(copy, limit);
    let sent: { cursor: Snapshot['cursor']; refs: string } | undefined;
    await this.cache.subscribers.follow(copy.name, reader.signal, async () => {
      try {
        // Only the first check announces a change, or subscribers who see different refs would wake each other forever.
        const snapshot = await limit(() => this.confirm(request, host, reader.signal, !sent));
        // The version also changes with the download of a pull request, which is no news to a subscriber.
        const refs = await fingerprintOf(snapshot);
        if (refs === sent?.refs) return false;
        await sendRefs(snapshot, { ...reader, since: sent?.cursor ?? reader.since });
        sent = { cursor: snapshot.cursor, refs };
        return true;
      } finally {
        request.unpin();
      }
    });
  }

  /** An event carries no credentials, so it is the subscribers that then ask the host. */
  async webhook(host: CachedTarget, event: WebhookEvent): Promise<void> {
    await verifyWebhook(
      event,
      this.cache.settings.webhookSecret,
      "the node's --upstream-webhook-secret-file has the secret",
    );
    await this.cache.copyOf(host).announce();
  }

  private async confirm(
    request: RequestContext,
    host: CachedTarget,
    signal: AbortSignal,
    announces: boolean,
  ): Promise<Snapshot> {
    signal.throwIfAborted();
    const copy = this.cache.copyOf(host);
    await request.useCopy(copy.name);
    for (;;) {
      const snapshot = await abortable(copy.confirm(host, announces), signal);
      copy.touch();
      // Another node may have evicted the copy.
      if ((await request.useCopy(copy.name))?.cursor.epoch === snapshot.cursor.epoch) return snapshot;
    }
  }
}

async function fingerprintOf(snapshot: Snapshot): Promise<string> {
  const hash = createHash('sha256');
  const records = listRefs(await snapshot.refs(), ['HEAD', ...MIRRORED]);
  for (const { name, value } of records) hash.update(JSON.stringify([name, value]));
  return hash.digest('base64');
}
