import { randomBytes } from 'node:crypto';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Stores } from '../backend/installation.ts';
import type { Transaction } from '../backend/metadata-store.ts';
import { unixTime } from '../backend/records.ts';
import { parseEndpoint, shownEndpoint, type EndpointClient } from '../hooks/endpoint-client.ts';
import {
  CURSORS,
  decodeCursor,
  deleteWebhooks,
  encodeCursor,
  encodeWebhooks,
  hookName,
} from '../hooks/webhooks/records.ts';
import { readCursor, readWebhooks, WEBHOOKS, type Cursor, type Webhook } from '../hooks/webhooks/records.ts';
import { updatesFrom } from '../hooks/webhooks/updates.ts';
import { checkLimit, type Limits } from '../limits.ts';
import { manifestKey } from '../repository/manifest.ts';
import { Retries } from '../repository/retries.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { RequestContext } from './request-context.ts';

const MAX_SECRET_LENGTH = 1000;
const MAX_PENDING_COUNTED = 1000;

interface NewWebhook {
  endpoint: string;
  secret: string;
  rootUrl: string;
}

/** wire.proto explains these fields. None of them holds a stored secret. */
interface ListedHook
  extends
    Pick<Webhook, 'id' | 'endpoint' | 'created'>,
    Partial<Pick<Cursor, 'failures' | 'attempts' | 'gaps'>> {
  pending?: number;
  retryAt?: number;
}

interface WebhookList {
  hooks: ListedHook[];
  created?: boolean;
  secret?: string;
}

/** Adds, lists and removes a repository's webhooks. */
export class WebhookAdministration {
  constructor(
    private readonly stores: Pick<Stores, 'meta' | 'keyring'>,
    private readonly endpoints: EndpointClient,
    private readonly limits: Limits,
  ) {}

  serve(
    request: RequestContext,
    {
      add,
      remove,
      removeAll,
    }: { add?: NewWebhook | null; remove?: string | null; removeAll?: boolean | null },
  ): Promise<WebhookList> {
    if (add) return this.add(request, add);
    if (typeof remove === 'string') return this.remove(request, remove);
    return removeAll ? this.removeAll(request) : this.list(request);
  }

  private async list(request: RequestContext): Promise<WebhookList> {
    const snapshot = await request.snapshot();
    const id = await request.repository.id();
    const hooks = [];
    const settings = await readWebhooks(this.stores, id);
    for (const hook of settings.hooks) {
      const cursor = await readCursor(this.stores.meta, hookName(id, hook.id));
      if (!cursor) continue;
      const { failures, attempts, gaps, retryAtMs } = cursor;
      const pending = await countPending(snapshot, cursor);
      hooks.push({
        ...listed(hook),
        pending,
        failures,
        retryAt: Math.ceil(retryAtMs / 1000),
        attempts,
        gaps,
      });
    }
    return { hooks };
  }

  /** A hook that exists keeps its place in the history, and is retried at once. */
  private async add(request: RequestContext, given: NewWebhook): Promise<WebhookList> {
    const { meta } = this.stores;
    checkSecret(given.secret);
    await request.snapshot();
    const id = await request.repository.id();
    const retries = new Retries();
    let checked: string | undefined;
    for (;;) {
      const { hooks, revision } = await readWebhooks(this.stores, id);
      const existing = findHook(hooks, given.endpoint);
      const hook = {
        id: existing?.id ?? randomBytes(6).toString('hex'),
        endpoint: endpointAfter(given.endpoint, existing),
        secret: given.secret || existing?.secret || randomBytes(32).toString('hex'),
        rootUrl: request.rootUrl(given.rootUrl),
        created: existing?.created ?? unixTime(),
      };
      if (!existing) checkLimit(this.limits, 'webhooks', hooks.length + 1);
      if (checked !== hook.endpoint) await this.endpoints.check(new URL((checked = hook.endpoint)));
      const all = existing ? hooks.map((each) => (each === existing ? hook : each)) : [...hooks, hook];
      const cursor = await this.cursorToWrite(request, id, hook);
      const transaction = {
        expect: [{ key: WEBHOOKS + id, revision }, ...cursor.expect],
        put: [{ key: WEBHOOKS + id, value: encodeWebhooks(this.stores, id, all) }, ...cursor.put],
      };
      if (await meta.transact(transaction)) {
        audit(request, existing ? 'update' : 'add', [hook]);
        return {
          hooks: [listed(hook)],
          created: !existing,
          secret: existing || given.secret ? '' : hook.secret,
        };
      }
      await retries.wait();
    }
  }

  private async cursorToWrite(
    request: RequestContext,
    id: string,
    hook: Webhook,
  ): Promise<Required<Omit<Transaction, 'delete'>>> {
    const key = CURSORS + hookName(id, hook.id);
    const entry = await this.stores.meta.get(key);
    if (entry) {
      const cursor = decodeCursor(entry);
      if (cursor.failures === 0) return { expect: [], put: [] };
      const value = encodeCursor({ ...cursor, failures: 0, retryAtMs: 0 });
      return { expect: [{ key, revision: entry.revision }], put: [{ key, value }] };
    }
    // The manifest must be the newest, so that no expiry which knows nothing of this hook has any of its updates.
    const { manifest, revision } = await request.snapshot();
    if (request.repository.knownId !== id)
      throw new DhtError(
        'repository-changed',
        'the repository was renamed or deleted meanwhile; check its URL',
      );
    const value = encodeCursor({ version: manifest.version + 1, ref: '' });
    return { expect: [{ key: manifestKey(id), revision }], put: [{ key, value }] };
  }

  private async remove(request: RequestContext, given: string): Promise<WebhookList> {
    await request.snapshot();
    const id = await request.repository.id();
    const key = WEBHOOKS + id;
    const retries = new Retries();
    for (;;) {
      const { hooks, revision } = await readWebhooks(this.stores, id);
      const hook = findHook(hooks, given);
      if (!hook) throw noSuchHook();
      const rest = hooks.filter((each) => each !== hook);
      const put = rest.length > 0 ? [{ key, value: encodeWebhooks(this.stores, id, rest) }] : [];
      const keys = [CURSORS + hookName(id, hook.id), ...(rest.length > 0 ? [] : [key])];
      if (await this.stores.meta.transact({ expect: [{ key, revision }], put, delete: keys })) {
        audit(request, 'remove', [hook]);
        return { hooks: [listed(hook)] };
      }
      await retries.wait();
    }
  }

  /** This is also the way out if the hooks' record cannot be read. */
  private async removeAll(request: RequestContext): Promise<WebhookList> {
    await request.snapshot();
    const id = await request.repository.id();
    const hooks = (await readWebhooks(this.stores, id).catch(() => {}))?.hooks ?? [];
    await deleteWebhooks(this.stores.meta, id);
    audit(request, 'remove', hooks);
    return { hooks: hooks.map(listed) };
  }
}

function listed({ id, endpoint, created }: Webhook): ListedHook {
  return { id, endpoint: shownEndpoint(new URL(endpoint)), created };
}

/** Some services put a token in the path, so the audit log gets only the origin. */
function audit({ details }: RequestContext, hookChange: string, hooks: Webhook[]): void {
  Object.assign(details, {
    hookChange,
    hooks: hooks.map(({ id, endpoint }) => ({ id, origin: new URL(endpoint).origin })),
  });
}

function noSuchHook(): DhtError {
  return new DhtError('hook-not-found', 'the repository has no such hook', {
    advice: '"git dht repo hook list" shows their endpoints and ids',
  });
}

/** Finds a hook by its id, by its endpoint with any user and password, or by its endpoint as a list shows it. */
function findHook(hooks: Webhook[], given: string): Webhook | undefined {
  const isId = /^[0-9a-f]{12}$/.test(given);
  const isShortened = given.endsWith('?...');
  const identity = (url: URL): string => url.origin + url.pathname + url.search;
  const wanted = isId ? given : identity(parseEndpoint(given));
  const found = hooks.filter(
    ({ id, endpoint }) =>
      wanted === (isId ? id : (isShortened ? shownEndpoint : identity)(new URL(endpoint))),
  );
  if (found.length > 1) {
    const advice = `give one of the ids ${found.map(({ id }) => id).join(', ')}`;
    throw new DhtError('ambiguous-id', 'several hooks have that endpoint, with different queries', {
      advice,
    });
  }
  if (found.length === 0 && (isId || isShortened)) throw noSuchHook();
  return found.at(0);
}

/** A hook that exists gets another user and password only if `given` has them. */
function endpointAfter(given: string, existing: Webhook | undefined): string {
  if (!existing) return parseEndpoint(given).href;
  const url = new URL(existing.endpoint);
  const { username, password } = given === existing.id ? url : parseEndpoint(given);
  return (username || password ? Object.assign(url, { username, password }) : url).href;
}

function checkSecret(secret: string): void {
  if (secret.length <= MAX_SECRET_LENGTH && !/\p{Cc}/u.test(secret)) return;
  const message = `a hook's secret must be one line of at most ${MAX_SECRET_LENGTH} characters`;
  throw new DhtError('invalid-argument', message, { limit: MAX_SECRET_LENGTH });
}

async function countPending(snapshot: Snapshot, cursor: Cursor): Promise<number> {
  if (cursor.version > snapshot.manifest.version) return 0;
  const updates = updatesFrom(await snapshot.refs(), cursor, new TimeSlice());
  let count = 0;
  while (count < MAX_PENDING_COUNTED && !(await updates.next()).done) count++;
  return count;
}
