import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import type { Logger } from 'pino';
import { printable } from '../shared/bytes.ts';
import { DhtError } from '../shared/errors.ts';
import { Gate } from './access/gate.ts';
import { isLoopback } from './access/guard.ts';
import { AnswerCache } from './fetch/answer-cache.ts';
import { serveHttp } from './http/routes.ts';
import { Caches } from './storage/caches.ts';
import type { ChunkStore } from './store/chunk-store.ts';
import type { MetadataStore } from './store/metadata-store.ts';
import { AuditLog } from './visit/audit-log.ts';
import { Reception } from './visit/reception.ts';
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
  /** In PEM. */
  tls?: { cert: Buffer; key: Buffer };
  /** Is given each line of the audit log. */
  audit: (line: string) => void;
  log: Logger;
}

export interface RunningNode {
  url: string;
  /** Takes no new work, and resolves when the running requests have ended or `signal` aborts. */
  drain(signal: AbortSignal): Promise<void>;
  /** Drops the connections and stops the workers. The stores stay open. */
  close(): Promise<void>;
}

export async function startNode(options: NodeOptions): Promise<RunningNode> {
  const { host, port, meta, chunks, cacheBytes, region, tls, log } = options;
  const gate = await Gate.open(meta);
  const stopper = new AbortController();
  const workers = new Workers(options.workerFile, options.scratch);
  const services = {
    ...{ meta, chunks, workers, region, log, stopping: stopper.signal },
    caches: new Caches(cacheBytes * (1 - ANSWERS_SHARE)),
    answers: new AnswerCache(Math.ceil(cacheBytes * ANSWERS_SHARE)),
  };
  const reception = new Reception(services, gate, new AuditLog(options.audit));
  const endpoint = new Endpoint(reception);
  const timeouts = { requestTimeout: 0, headersTimeout: 60_000, keepAliveTimeout: KEEP_ALIVE_MS };
  const server = tls ? createTlsServer({ ...timeouts, ...tls }) : createServer(timeouts);
  server.timeout = SILENCE_MS;
  server.on('request', (request, response) => void serveHttp(reception, request, response));
  server.on('upgrade', (request, socket, head) => void endpoint.upgrade(request, socket, head));

  async function close(): Promise<void> {
    stopper.abort();
    server.close().closeAllConnections();
    endpoint.close();
    await Promise.all([workers.close(), gate.close()]);
  }

  try {
    if (!gate.needsTokens && !isLoopback(host)) {
      const advice = 'a node without tokens listens on loopback only; run "git-dht-node token create" first';
      throw new DhtError('FORBIDDEN', `cannot listen on "${printable(host)}": ${advice}`);
    }
    await once(server.listen(port, host), 'listening').catch((cause: Error) => {
      throw new DhtError(
        'UNAVAILABLE',
        `cannot listen (${cause.message}); choose another port with --listen`,
        { cause },
      );
    });
  } catch (error) {
    await close();
    throw error;
  }
  const address = `${host.includes(':') ? `[${host}]` : host}:${(server.address() as AddressInfo).port}`;
  return {
    url: `${tls ? 'https' : 'http'}://${address}`,
    async drain(signal) {
      await reception.drain(signal);
      await endpoint.flush(signal);
    },
    close,
  };
}
