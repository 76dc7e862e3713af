import { DhtError } from '../../../shared/errors.ts';
import { withoutCredentials } from '../../../shared/protocol/repository-url.ts';
import { request, endedBefore } from '../../remote/request.ts';
import type { Handlers } from './handler.ts';
import { forOneIn } from './scope.ts';

export const mirrorMethods = {
  mirrorRepository: ({ upstream, intervalSeconds, ...scope }, { agent, signal, onProgress }) =>
    forOneIn(scope, agent, async (connection) => {
      if (!upstream) throw new DhtError('invalid-argument', 'give the URL of the upstream');
      const onMessage = (line: string): void => {
        const [phase, bytes] = line.trim().split(/: (\d+) bytes$/);
        onProgress({ phase, bytes: bytes ? Number(bytes) : undefined });
      };
      const { reply } = await request(
        connection,
        { mirror: { upstream, intervalSeconds } },
        { signal, onMessage },
      );
      if (!reply?.mirror) throw endedBefore('the result');
      const url = withoutCredentials(connection.url);
      const webhook = { url: `${url.replace(/\/$/, '')}/webhook`, secret: reply.mirror.webhookSecret };
      return { url, upstream: reply.mirror.upstream, intervalSeconds: reply.mirror.intervalSeconds, webhook };
    }),

  stopMirror: (scope, { agent, signal }) =>
    forOneIn(scope, agent, async (connection) => {
      await request(connection, { mirror: {} }, { signal });
      return { url: withoutCredentials(connection.url) };
    }),
} satisfies Partial<Handlers>;
