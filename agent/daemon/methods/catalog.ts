import { decodeText, encodeText, fromByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { BRANCHES } from '../../../shared/git/ref-name.ts';
import type { ClusterRepository } from '../../client/catalog-api.ts';
import { repositoryName, withoutCredentials } from '../../../shared/protocol/repository-url.ts';
import type { Connection } from '../../remote/connection.ts';
import { request } from '../../remote/request.ts';
import type { Handlers } from './handler.ts';
import { forOneIn, resolveUrl } from './scope.ts';

const MAX_LIST_BYTES = 16 * 1024 * 1024;

const urlOf = ({ url }: Connection, name: string): string => `${url.origin}/${name}.git`;
export const inFull = (pattern: string): string =>
  pattern.startsWith('refs/') ? pattern : BRANCHES + pattern;

export const catalogMethods = {
  createRepository: ({ objectFormat, ...scope }, { agent, signal }) =>
    forOneIn(scope, agent, async (connection) => {
      await request(connection, { create: { objectFormat } }, { signal });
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
            'too-large',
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
      await request(connection, { rename: { newName: name } }, { signal });
      return { url: urlOf(connection, repositoryName(name)) };
    }),

  deleteRepository: (scope, { agent, signal }) =>
    forOneIn(scope, agent, async (connection) => {
      await request(connection, { delete: {} }, { signal });
      return { url: withoutCredentials(connection.url) };
    }),

  async setHead({ branch, ...scope }, { agent, signal }) {
    if (typeof branch !== 'string' || !branch)
      throw new DhtError('invalid-argument', 'give the name of a branch');
    const head = encodeText(branch.startsWith(BRANCHES) ? branch : BRANCHES + branch);
    await forOneIn(scope, agent, (connection) =>
      request(connection, { setHead: { branch: fromByteString(head) } }, { signal }),
    );
    return { head: decodeText(head) };
  },

  protectRefs: ({ add = [], remove = [], ...scope }, { agent, signal }) =>
    forOneIn(scope, agent, async (connection) => {
      const protect = { add: add.map(inFull), remove: remove.map(inFull) };
      const { reply } = await request(connection, { protect }, { signal });
      return { patterns: reply?.protectedRefs?.patterns ?? [] };
    }),
} satisfies Partial<Handlers>;
