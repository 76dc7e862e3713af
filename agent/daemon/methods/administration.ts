// The methods that administer a cluster's repositories. Each passes one request on to a node.
import { decodeText, encodeText, fromByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { BRANCHES } from '../../../shared/git/ref-name.ts';
import { repositoryName } from '../../../shared/protocol/git-url.ts';
import type { wire } from '../../../shared/rpc/messages.ts';
import type { CatalogMethods, HousekeepingMethods } from '../../client/administration-api.ts';
import type { Result } from '../../client/api.ts';
import type { Scope } from '../../client/cluster-api.ts';
import { readScrub } from '../../inspect/health.ts';
import type { Connection } from '../../remote/connection.ts';
import type { ConnectionPool } from '../../remote/pool.ts';
import { endedBefore, request } from '../../remote/request.ts';
import { resolveUrl, type ScopeResolver } from '../scope-resolver.ts';
import { invalidParameter, type CallContext, type Handlers } from './handler.ts';

const MAX_LIST_BYTES = 16 * 1024 * 1024;

const fullName = (pattern: string): string => (pattern.startsWith('refs/') ? pattern : BRANCHES + pattern);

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
      const onMessage = (line: string, receivedBytes: number): void => {
        // A node of the first release gives the count only in its line.
        const bytes = receivedBytes || Number(/^Receiving objects: (\d+) bytes/.exec(line)?.[1]);
        onProgress(bytes ? { phase: 'Receiving objects', bytes } : { phase: line.trim() });
      };
      const { reply } = await request(connection, message, { signal, onMessage });
      return { reply, url: connection.displayUrl };
    });

  return {
    async createRepository({ objectFormat, ...scope }, call) {
      return { url: (await send(scope, { create: { objectFormat } }, call)).url };
    },
    deleteRepository: async (scope, call) => ({ url: (await send(scope, { delete: {} }, call)).url }),
    stopMirror: async (scope, call) => ({ url: (await send(scope, { mirror: {} }, call)).url }),

    async listRepositories({ url }, { signal }) {
      const { origin, pathname, href } = await resolveUrl(url);
      const prefix = repositoryName(pathname);
      const list = async (connection: Connection): Promise<Result<'listRepositories'>> => {
        const repositories = [];
        const call = await connection.open({ list: { prefix } }, signal);
        for await (const { reply } of call) {
          if (call.bytesReceived > MAX_LIST_BYTES) {
            call.cancel();
            const message = 'the list of repositories exceeds 16 MiB; ask for a path such as /team';
            throw new DhtError('too-large', message, { limit: MAX_LIST_BYTES });
          }
          for (const { name, objectFormat, version, bytes } of reply?.list?.repositories ?? [])
            if (!prefix || `${name}/`.startsWith(`${prefix}/`))
              repositories.push({ name, url: `${origin}/${name}.git`, objectFormat, version, bytes });
        }
        return { repositories };
      };
      return pool.use(new URL('/', href), undefined, (root) => root.withFailover(() => list(root)));
    },

    async renameRepository({ name, ...scope }, call) {
      const { url } = await send(scope, { rename: { newName: name } }, call);
      return { url: `${new URL(url).origin}/${repositoryName(name)}.git` };
    },

    async setHead({ branch, ...scope }, call) {
      if (typeof branch !== 'string' || !branch) throw invalidParameter('branch', 'the name of a branch');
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
      if (!upstream) throw invalidParameter('upstream', 'the URL of the repository to mirror');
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
