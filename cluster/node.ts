import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Logger } from 'pino';
import { printable } from '../shared/bytes.ts';
import { DhtError } from '../shared/errors.ts';
import { AnswerCache } from './fetch/answer-cache.ts';
import { isLoopback } from './http/guard.ts';
import { serveHttp } from './http/routes.ts';
import { repositoryOpener } from './repository/repository.ts';
import { Caches } from './storage/caches.ts';
import type { ChunkStore } from './store/chunk-store.ts';
import type { MetadataStore } from './store/metadata-store.ts';
import { Endpoint } from './websocket/endpoint.ts';
import { Workers } from './worker/workers.ts';

/** A request may last as long as it likes, but not be silent for longer than this. */
const SILENCE_MS = 10 * 60_000;
/** Longer than clients stay idle between the requests of one fetch or push. */
const KEEP_ALIVE_MS = 75_000;
const ANSWERS_SHARE = 0.125;

export interface NodeOptions {
  host: string;
  port: number;
  meta: MetadataStore;
  chunks: ChunkStore;
  /** A folder of the node's own, for packs that are being checked or rebuilt. */
  scratch: string;
  /** The bundle of worker/main.ts. */
  workerFile: string;
  cacheBytes: number;
  region: string;
  log: Logger;
}

export interface RunningNode {
  url: string;
  /** Drops the connections and stops the workers. The stores stay open. */
  close(): Promise<void>;
}

export function checkListenHost(host: string): void {
  if (isLoopback(host)) return;
  const reason = 'a node has no access control, so it listens on loopback only';
  throw new DhtError(
    'FORBIDDEN',
    `cannot listen on "${printable(host)}": ${reason}; use 127.0.0.1, and an SSH tunnel from elsewhere`,
  );
}

export async function startNode(options: NodeOptions): Promise<RunningNode> {
  const { host, port, meta, chunks, cacheBytes, region, log } = options;
  checkListenHost(host);
  const stopper = new AbortController();
  const workers = new Workers(options.workerFile, options.scratch);
  const open = repositoryOpener({
    ...{ meta, chunks, workers, region, log, stopping: stopper.signal },
    caches: new Caches(cacheBytes * (1 - ANSWERS_SHARE)),
    answers: new AnswerCache(Math.ceil(cacheBytes * ANSWERS_SHARE)),
  });
  const endpoint = new Endpoint(open);
  const server = createServer(
    { requestTimeout: 0, headersTimeout: 60_000, keepAliveTimeout: KEEP_ALIVE_MS },
    (request, response) => void serveHttp(open, request, response),
  );
  server.timeout = SILENCE_MS;
  server.on('upgrade', (request, socket, head) => endpoint.upgrade(request, socket, head));
  try {
    await once(server.listen(port, host), 'listening');
  } catch (cause) {
    await workers.close();
    const reason = DhtError.from(cause).message;
    throw new DhtError('UNAVAILABLE', `cannot listen (${reason}); choose another port with --listen`, {
      cause,
    });
  }
  return {
    url: `http://${host.includes(':') ? `[${host}]` : host}:${(server.address() as AddressInfo).port}`,
    async close() {
      stopper.abort();
      const closed = once(server.close(), 'close');
      server.closeAllConnections();
      endpoint.close();
      await Promise.all([closed, workers.close()]);
    },
  };
}
