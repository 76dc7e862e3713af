// The methods that administer a cluster's repositories. Each passes one request on to a node.
import { decodeText, encodeText, fromByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { BRANCHES } from '../../../shared/git/ref-name.ts';
import { repositoryName, withoutCredentials } from '../../../shared/protocol/git-url.ts';
import type { wire } from '../../../shared/rpc/messages.ts';
import type { CatalogMethods, HousekeepingMethods } from '../../client/administration-api.ts';
import type { Result } from '../../client/api.ts';
import type { Scope } from '../../client/cluster-api.ts';
import { readScrub } from '../../inspect/health.ts';
import type { Connection } from '../../remote/connection.ts';
import { findClusterRoot } from '../../remote/discovery.ts';
import type { ConnectionPool } from '../../remote/pool.ts';
import { endedBefore, request } from '../../remote/request.ts';
import { resolveUrl, type ScopeResolver } from '../scope-resolver.ts';
import { invalidParameter, type CallContext, type Handlers } from './handler.ts';

const MAX_LIST_BYTES = 16 * 1024 * 1024;

export const fullName = (pattern: string): string =>
  pattern.startsWith('refs/') ? pattern : BRANCHES + pattern;

const urlIn = (root: URL, name: string): string => `${withoutCredentials(root)}${name}.git`;

export function administrationMethods(
  scopes: Pick<ScopeResolver, 'forOne'>,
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
    async stopMirror({ withoutLfs, ...scope }, call) {
      return { url: (await send(scope, { mirror: { withoutLfs } }, call)).url };
    },

    async listRepositories({ url }, { signal }) {
      const given = await resolveUrl(url);
      const root = await findClusterRoot(given, signal);
      const prefix = repositoryName(given.pathname.slice(root.pathname.length));
      const list = async (connection: Connection): Promise<Result<'listRepositories'>> => {
        const repositories = [];
        const call = await connection.open({ list: { prefix } }, signal);
        for await (const { reply } of call) {
          if (call.bytesReceived > MAX_LIST_BYTES) {
            call.cancel();
            const message = 'the list of repositories exceeds 16 MiB; ask for a path such as /team';
            throw new DhtError('too-large', message, { limit: MAX_LIST_BYTES });
          }
          for (const { name, objectFormat, version, bytes, problem } of reply?.list?.repositories ?? [])
            if (!prefix || `${name}/`.startsWith(`${prefix}/`))
              repositories.push({
                name,
                url: urlIn(root, name),
                objectFormat,
                version,
                bytes,
                ...(problem && { problem }),
              });
        }
        return { repositories };
      };
      return pool.use(root, undefined, (connection) => connection.withFailover(() => list(connection)));
    },

    async renameRepository({ name, ...scope }, call) {
      return scopes.forOne(scope, async (connection) => {
        await request(connection, { rename: { newName: name } }, { signal: call.signal });
        const root = await findClusterRoot(connection.url, call.signal, connection.gitDir);
        return { url: urlIn(root, repositoryName(name)) };
      });
    },

    async setHead({ branch, unborn, ...scope }, call) {
      if (typeof branch !== 'string' || !branch) throw invalidParameter('branch', 'the name of a branch');
      const head = encodeText(branch.startsWith(BRANCHES) ? branch : BRANCHES + branch);
      await send(scope, { setHead: { branch: fromByteString(head), unborn } }, call);
      return { head: decodeText(head) };
    },

    async protectRefs({ add = [], remove = [], ...scope }, call) {
      const protect = { add: add.map(fullName), remove: remove.map(fullName) };
      const { reply } = await send(scope, { protect }, call);
      return { patterns: reply?.protectedRefs?.patterns ?? [] };
    },

    async acceptObjects({ add, remove, ...scope }, call) {
      const { reply } = await send(scope, { accept: { add, remove } }, call);
      return { ids: reply?.accepted?.ids ?? [] };
    },

    async mirrorRepository({ upstream, intervalSeconds, allowRefused, ...scope }, call) {
      if (!upstream) throw invalidParameter('upstream', 'the URL of the repository to mirror');
      const { reply, url } = await send(scope, { mirror: { upstream, intervalSeconds, allowRefused } }, call);
      if (!reply?.mirror) throw endedBefore('the result');
      const webhook = { url: `${url.replace(/\/$/, '')}/webhook`, secret: reply.mirror.webhookSecret };
      const { refused } = reply.mirror;
      const settings = { upstream: reply.mirror.upstream, intervalSeconds: reply.mirror.intervalSeconds };
      return { url, ...settings, webhook, ...(refused && { refused }) };
    },

    async gc({ purge = [], ...scope }, call) {
      const { reply } = await send(scope, { gc: { purge: purge.map(fullName) } }, call);
      if (!reply?.gc) throw endedBefore('the result');
      const { updates, objects, blobs, bytes, warning } = reply.gc;
      return { updates, objects, blobs, bytes, ...(warning && { warning }) };
    },

    async scrub(scope, call) {
      const { reply } = await send(scope, { scrub: {} }, call);
      if (!reply?.scrub) throw endedBefore('the result');
      return readScrub(reply.scrub);
    },
  };
}
