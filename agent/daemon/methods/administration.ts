// The methods that administer a cluster's repositories. Each passes one request on to a node.
import { decodeText, encodeText, fromByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { BRANCHES } from '../../../shared/git/ref-name.ts';
import { repositoryName, withoutCredentials } from '../../../shared/protocol/git-url.ts';
import type { wire } from '../../../shared/rpc/messages.ts';
import type { CatalogMethods, ClusterRepository } from '../../client/catalog-api.ts';
import type { Scope } from '../../client/cluster-api.ts';
import type { HousekeepingMethods } from '../../client/housekeeping-api.ts';
import { readScrub } from '../../inspect/health.ts';
import type { Connection } from '../../remote/connection.ts';
import type { ConnectionPool } from '../../remote/pool.ts';
import { endedBefore, request } from '../../remote/request.ts';
import { resolveUrl, type ScopeResolver } from '../scope-resolver.ts';
import type { CallContext, Handlers } from './handler.ts';

const MAX_LIST_BYTES = 16 * 1024 * 1024;

const fullName = (pattern: string): string => (pattern.startsWith('refs/') ? pattern : BRANCHES + pattern);

async function listRepositories(
  connection: Connection,
  prefix: string,
  signal: AbortSignal,
): Promise<ClusterRepository[]> {
  const repositories: ClusterRepository[] = [];
  const call = await connection.open({ list: { prefix } }, signal);
  for await (const { reply } of call) {
    if (call.bytesReceived > MAX_LIST_BYTES) {
      call.cancel();
      const message = 'the list of repositories exceeds 16 MiB; ask for a path such as /team';
      throw new DhtError('too-large', message, { data: { limit: MAX_LIST_BYTES } });
    }
    for (const { name, objectFormat, version, bytes } of reply?.list?.repositories ?? []) {
      if (prefix && !`${name}/`.startsWith(`${prefix}/`)) continue;
      repositories.push({ name, url: `${connection.url.origin}/${name}.git`, objectFormat, version, bytes });
    }
  }
  return repositories;
}

export function administrationMethods(
  scopes: ScopeResolver,
  pool: ConnectionPool,
): Handlers<keyof CatalogMethods | keyof HousekeepingMethods> {
  /** Sends `message` about the one repository that `scope` selects. Returns the reply and the repository's URL. */
  const send = (
    scope: Scope,
    message: wire.Request.$Properties,
    { signal, onProgress }: CallContext,
  ): Promise<{ reply?: wire.Reply; url: string }> =>
    scopes.forOne(scope, async (connection) => {
      const onMessage = (line: string): void => {
        const [phase, bytes] = message.mirror ? line.trim().split(/: (\d+) bytes$/) : [line.trim()];
        onProgress({ phase, bytes: bytes ? Number(bytes) : undefined });
      };
      const { reply } = await request(connection, message, { signal, onMessage });
      return { reply, url: withoutCredentials(connection.url) };
    });
  const change = async (...args: Parameters<typeof send>): Promise<{ url: string }> => ({
    url: (await send(...args)).url,
  });

  return {
    createRepository: (params, call) =>
      change(params, { create: { objectFormat: params.objectFormat } }, call),
    deleteRepository: (scope, call) => change(scope, { delete: {} }, call),
    stopMirror: (scope, call) => change(scope, { mirror: {} }, call),

    async listRepositories({ url }, { signal }) {
      const address = await resolveUrl(url);
      const prefix = repositoryName(address.pathname);
      const repositories = await pool.use(new URL('/', address), undefined, (connection) =>
        connection.withFailover(() => listRepositories(connection, prefix, signal)),
      );
      return { repositories };
    },

    async renameRepository({ name, ...scope }, call) {
      const { url } = await send(scope, { rename: { newName: name } }, call);
      return { url: `${new URL(url).origin}/${repositoryName(name)}.git` };
    },

    async setHead({ branch, ...scope }, call) {
      if (typeof branch !== 'string' || !branch)
        throw new DhtError('invalid-argument', 'give the name of a branch', {
          data: { parameter: 'branch' },
        });
      const head = encodeText(branch.startsWith(BRANCHES) ? branch : BRANCHES + branch);
      await send(scope, { setHead: { branch: fromByteString(head) } }, call);
      return { head: decodeText(head) };
    },

    async protectRefs({ add = [], remove = [], ...scope }, call) {
      const protect = { add: add.map(fullName), remove: remove.map(fullName) };
      const { reply } = await send(scope, { protect }, call);
      return { patterns: reply?.protectedRefs?.patterns ?? [] };
    },

    async mirrorRepository({ upstream, intervalSeconds, ...scope }, call) {
      if (!upstream)
        throw new DhtError('invalid-argument', 'give the URL of the upstream', {
          data: { parameter: 'upstream' },
        });
      const { reply, url } = await send(scope, { mirror: { upstream, intervalSeconds } }, call);
      if (!reply?.mirror) throw endedBefore('the result');
      const webhook = { url: `${url.replace(/\/$/, '')}/webhook`, secret: reply.mirror.webhookSecret };
      return { url, upstream: reply.mirror.upstream, intervalSeconds: reply.mirror.intervalSeconds, webhook };
    },

    async gc({ purge = [], ...scope }, call) {
      const { reply } = await send(scope, { gc: { purge: purge.map(fullName) } }, call);
      if (!reply?.gc) throw endedBefore('the result');
      const { updates, objects, blobs, bytes } = reply.gc;
      return { updates, objects, blobs, bytes };
    },

    async scrub(scope, call) {
      const { reply } = await send(scope, { scrub: {} }, call);
      if (!reply?.scrub) throw endedBefore('the result');
      return readScrub(reply.scrub);
    },
  };
}
