// The methods that manage a repository's webhooks. Each passes one request on to a node.
import { asBuffer } from '../../../shared/bytes.ts';
import { withoutCredentials } from '../../../shared/protocol/git-url.ts';
import type { wire } from '../../../shared/rpc/messages.ts';
import type { Webhook, WebhookMethods, WebhookName } from '../../client/webhooks-api.ts';
import type { Connection } from '../../remote/connection.ts';
import { findClusterRoot } from '../../remote/discovery.ts';
import { endedBefore, request } from '../../remote/request.ts';
import type { ScopeResolver } from '../scope-resolver.ts';
import { invalidParameter, type Handlers } from './handler.ts';

export function webhookMethods(scopes: Pick<ScopeResolver, 'forOne'>): Handlers<keyof WebhookMethods> {
  return {
    addWebhook({ endpoint, secret, ...scope }, { signal }) {
      if (typeof endpoint !== 'string') throw invalidParameter('endpoint', "a URL or a hook's id");
      if (secret !== undefined && (typeof secret !== 'string' || !secret))
        throw invalidParameter('secret', 'a text that is not empty');
      return scopes.forOne(scope, async (connection) => {
        const rootUrl = withoutCredentials(await findClusterRoot(connection.url, signal, connection.gitDir));
        const answer = await send(connection, { add: { endpoint, secret, rootUrl } }, signal);
        if (answer.hooks.length === 0) throw endedBefore('the hook');
        const hook = nameOf(answer.hooks[0]);
        return {
          url: connection.displayUrl,
          hook,
          created: answer.created,
          ...(answer.secret && { secret: answer.secret }),
        };
      });
    },

    listWebhooks: (scope, { signal }) =>
      scopes.forOne(scope, async (connection) => {
        const { hooks } = await send(connection, {}, signal);
        return { url: connection.displayUrl, hooks: hooks.map(readHook) };
      }),

    removeWebhook({ endpoint, all, ...scope }, { signal }) {
      if (all === true ? endpoint !== undefined : typeof endpoint !== 'string')
        throw invalidParameter('endpoint', `a URL or a hook's id, or be left out with "all"`);
      return scopes.forOne(scope, async (connection) => {
        const { hooks } = await send(
          connection,
          all === true ? { removeAll: true } : { remove: endpoint },
          signal,
        );
        return { url: connection.displayUrl, removed: hooks.map(nameOf) };
      });
    },
  };
}

async function send(
  connection: Connection,
  hooks: wire.HooksRequest.$Properties,
  signal: AbortSignal,
): Promise<wire.WebhookList> {
  const { reply } = await request(connection, { hooks }, { signal });
  if (!reply?.hooks) throw endedBefore('the hooks');
  return reply.hooks;
}

function nameOf({ id, endpoint }: wire.Webhook): WebhookName {
  return { id, endpoint };
}

function readHook(hook: wire.Webhook): Webhook {
  const { created, pending, failures, retryAt } = hook;
  return {
    ...nameOf(hook),
    created: created * 1000,
    pending,
    failures,
    ...(retryAt > 0 && { retryAt: retryAt * 1000 }),
    attempts: hook.attempts.map(({ delivery, ref, version, time, milliseconds, status, error }) => ({
      delivery,
      ref: asBuffer(ref).toString(),
      version,
      time: time * 1000,
      milliseconds,
      ...(status > 0 && { status }),
      ...(error && { error }),
    })),
    gaps: hook.gaps.map(({ time, updates }) => ({ time: time * 1000, updates })),
  };
}
