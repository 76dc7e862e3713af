import { DhtError } from '../../../shared/errors.ts';
import type { ClusterRepository } from '../../client/catalog-api.ts';
import { repositoryName, withoutCredentials } from '../../cluster/address.ts';
import type { Connection } from '../../cluster/connection.ts';
import { converse } from '../../cluster/converse.ts';
import type { Handlers } from './handler.ts';
import { forOneIn, resolveUrl } from './scope.ts';

const MAX_LIST_BYTES = 16 * 1024 * 1024;

const urlOf = ({ url }: Connection, name: string): string => `${url.origin}/${name}.git`;
export const inFull = (pattern: string): string =>
  pattern.startsWith('refs/') ? pattern : `refs/heads/${pattern}`;

export const catalogMethods = {
  createRepository: ({ objectFormat, ...scope }, { agent, signal }) =>
    forOneIn(scope, agent, async (connection) => {
      await converse(connection, { create: { objectFormat } }, { signal });
      return { url: withoutCredentials(connection.url) };
    }),

  async listRepositories({ url }, { agent, signal }) {
    const address = await resolveUrl(url);
    const root = new URL('/', address);
    const prefix = repositoryName(address.pathname);
    const repositories: ClusterRepository[] = [];
    const list = async (connection: Connection): Promise<void> => {
      repositories.length = 0;
      const call = await connection.open({ list: { prefix } }, signal);
      for await (const { reply } of call) {
        if (call.bytesReceived > MAX_LIST_BYTES) {
          call.cancel();
          throw new DhtError(
            'LIMIT',
            'the list of repositories exceeds 16 MiB; ask for a path such as /team',
          );
        }
        for (const { name, objectFormat, version, bytes } of reply?.list?.repositories ?? []) {
          if (prefix && !`${name}/`.startsWith(`${prefix}/`)) continue;
          repositories.push({ name, url: urlOf(connection, name), objectFormat, version, bytes });
        }
      }
    };
    await agent.pool.use(root, undefined, (connection) => connection.withFailover(() => list(connection)));
    return { repositories };
  },

  renameRepository: ({ name, ...scope }, { agent, signal }) =>
    forOneIn(scope, agent, async (connection) => {
      await converse(connection, { rename: { newName: name } }, { signal });
      return { url: urlOf(connection, repositoryName(name)) };
    }),

  deleteRepository: (scope, { agent, signal }) =>
    forOneIn(scope, agent, async (connection) => {
      await converse(connection, { delete: {} }, { signal });
      return { url: withoutCredentials(connection.url) };
    }),

  mirrorRepository: ({ upstream, intervalSeconds, ...scope }, { agent, signal, onProgress }) =>
    forOneIn(scope, agent, async (connection) => {
      if (!upstream) throw new DhtError('INVALID', 'give the URL of the upstream');
      const onMessage = (line: string): void => {
        const [phase, bytes] = line.trim().split(/: (\d+) bytes$/);
        onProgress({ phase, bytes: bytes ? Number(bytes) : undefined });
      };
      const { reply } = await converse(
        connection,
        { mirror: { upstream, intervalSeconds } },
        { signal, onMessage },
      );
      if (!reply?.mirror) throw new DhtError('CORRUPT', 'the node ended its answer before the result');
      const url = withoutCredentials(connection.url);
      const webhook = { url: `${url.replace(/\/$/, '')}/webhook`, secret: reply.mirror.webhookSecret };
      return { url, upstream: reply.mirror.upstream, intervalSeconds: reply.mirror.intervalSeconds, webhook };
    }),

  stopMirror: (scope, { agent, signal }) =>
    forOneIn(scope, agent, async (connection) => {
      await converse(connection, { mirror: {} }, { signal });
      return { url: withoutCredentials(connection.url) };
    }),

  protectRefs: ({ add = [], remove = [], ...scope }, { agent, signal }) =>
    forOneIn(scope, agent, async (connection) => {
      const protect = { add: add.map(inFull), remove: remove.map(inFull) };
      const { reply } = await converse(connection, { protect }, { signal });
      return { patterns: reply?.protectedRefs?.patterns ?? [] };
    }),
} satisfies Partial<Handlers>;
