import { request, endedBefore } from '../../remote/request.ts';
import { readScrub } from '../../inspect/health/scrub.ts';
import { inFull } from './catalog.ts';
import type { Handlers } from './handler.ts';
import { forOneIn } from './scope.ts';

export const housekeepingMethods = {
  gc: ({ purge = [], ...scope }, { agent, signal, onProgress }) =>
    forOneIn(scope, agent, async (connection) => {
      const onMessage = (line: string): void => onProgress({ phase: line.trim() });
      const { reply } = await request(
        connection,
        { gc: { purge: purge.map(inFull) } },
        { signal, onMessage },
      );
      if (!reply?.gc) throw endedBefore('the result');
      const { updates, objects, blobs, bytes } = reply.gc;
      return { updates, objects, blobs, bytes };
    }),

  scrub: (scope, { agent, signal, onProgress }) =>
    forOneIn(scope, agent, async (connection) => {
      const onMessage = (line: string): void => onProgress({ phase: line.trim() });
      const { reply } = await request(connection, { scrub: {} }, { signal, onMessage });
      if (!reply?.scrub) throw endedBefore('the result');
      return readScrub(reply.scrub);
    }),
} satisfies Partial<Handlers>;
