import { once, setMaxListeners } from 'node:events';
import { createServer, type Server } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import type { Logger } from 'pino';
import { printable } from '../shared/bytes.ts';
import { DhtError } from '../shared/errors.ts';
import { toMultiaddr } from '../shared/identity/address.ts';
import { Gate } from './service/access/gate.ts';
import { isLoopback } from './service/access/guard.ts';
import { AnswerCache } from './fetch/answer-cache.ts';
import type { Policy } from './maintenance/job.ts';
import { Keeper } from './maintenance/keeper.ts';
import { Pins } from './maintenance/pins.ts';
import { makeRounds } from './maintenance/rounds.ts';
import { serveHttp } from './http/routes.ts';
import type { Limits } from './limits.ts';
import type { Protocol } from './mirror/address.ts';
import { Mirrors } from './mirror/mirrors.ts';
import { startPolling } from './mirror/polling.ts';
import { Membership } from './membership/membership.ts';
import { loadNodeKey } from './membership/node-key.ts';
import { startWarming } from './membership/warming.ts';
import { Repositories } from './repository/repository.ts';
import { Caches } from './odb/caches.ts';
import { withCephMetrics } from './backend/s3/ceph-metrics.ts';
import type { ChunkStore } from './backend/chunk-store.ts';
import { CountedChunkStore } from './backend/counted-chunk-store.ts';
import type { MetadataStore } from './backend/metadata-store.ts';
import { AuditLog } from './service/audit-log.ts';
import { Quotas } from './service/quotas.ts';
import { Reception } from './service/reception.ts';
import { Endpoint } from './websocket/endpoint.ts';
import { Workers } from './worker/workers.ts';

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
  /** Where agents can reach this very node. Port 0 means the one that it listens on. */
  advertise?: URL;
  /** The folder that holds the node's private key. */
  keyFolder: string;
  /** The URL of Ceph's Prometheus metrics. */
  cephMetrics?: string;
  /** Load other nodes' pushes before they are asked for. */
  warming: boolean;
  policy: Policy;
  limits: Limits;
  mirrorProtocols: readonly Protocol[];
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
  const stops: (() => unknown)[] = [];
  async function close(): Promise<void> {
    await Promise.all(stops.splice(0).map((stop) => Promise.resolve(stop())));
  }
  try {
    return { ...(await assemble(options, (stop) => stops.push(stop))), close };
  } catch (error) {
    await close();
    throw error;
  }
}

async function assemble(
  options: NodeOptions,
  onClose: (stop: () => unknown) => void,
): Promise<Omit<RunningNode, 'close'>> {
  const { host, meta, chunks, cacheBytes, cephMetrics, region, tls, log } = options;
  const stopper = new AbortController();
  setMaxListeners(0, stopper.signal);
  onClose(() => stopper.abort());
  const gate = await Gate.open(meta);
  onClose(() => gate.close());
  if (!gate.needsTokens && !isLoopback(host)) {
    const advice = 'a node without tokens listens on loopback only; run "git-dht-node token create" first';
    throw new DhtError('tokens-required', `cannot listen on "${printable(host)}": ${advice}`);
  }
  const workers = new Workers(options.workerFile, options.scratch);
  onClose(() => workers.close());
  const repositories = new Repositories({
    ...{ meta, chunks: new CountedChunkStore(chunks), workers, log, stopping: stopper.signal },
    ...{ keeper: new Keeper(), pins: new Pins(), policy: options.policy, limits: options.limits },
    mirrors: new Mirrors(options.mirrorProtocols),
    chunkEngine: cephMetrics ? withCephMetrics(chunks.engine, cephMetrics) : chunks.engine,
    caches: new Caches(cacheBytes * (1 - ANSWERS_SHARE)),
    answers: new AnswerCache(Math.ceil(cacheBytes * ANSWERS_SHARE)),
  });

  const server = await listen(options);
  onClose(() => server.close().closeAllConnections());
  const quotas = new Quotas(options.limits);
  server.on('connection', (socket) => quotas.connected(socket));
  // The key depends on the port, so the first requests may have to wait for it.
  const { port } = server.address() as AddressInfo;
  const opening = loadNodeKey(options.keyFolder, port).then((key) => {
    const membership = new Membership({ key, region, port, address: addressOf(options, port) }, repositories);
    const reception = new Reception(repositories, membership, gate, new AuditLog(options.audit), quotas);
    return { membership, reception, endpoint: new Endpoint(reception) };
  });
  const onceOpen = (serve: (parts: Awaited<typeof opening>) => Promise<void>): void =>
    void opening.then(serve, () => {});
  server.on('request', (request, response) =>
    onceOpen(({ reception }) => serveHttp(reception, request, response)),
  );
  server.on('upgrade', (request, socket, head) =>
    onceOpen(({ endpoint }) => endpoint.upgrade(request, socket, head)),
  );
  const { membership, reception, endpoint } = await opening;
  onClose(() => endpoint.close());

  onClose(() => membership.leave());
  await membership.join();
  void makeRounds(repositories);
  const polling = await startPolling(repositories, membership.locator);
  onClose(() => polling.close());
  if (options.warming) {
    const warming = await startWarming(repositories, membership.locator);
    onClose(() => warming.close());
  }
  return {
    url: `${tls ? 'https' : 'http'}://${host.includes(':') ? `[${host}]` : host}:${port}`,
    async drain(signal) {
      void membership.drain();
      endpoint.endSubscriptions();
      await reception.drain(signal);
      await endpoint.flush(signal);
    },
  };
}

async function listen({ host, port, tls, limits }: NodeOptions): Promise<Server> {
  const timeouts = { requestTimeout: 0, headersTimeout: 60_000, keepAliveTimeout: KEEP_ALIVE_MS };
  const server = tls ? createTlsServer({ ...timeouts, ...tls }) : createServer(timeouts);
  // A request may last as long as it likes, unless it falls silent.
  server.timeout = limits.silenceSeconds * 1000;
  await once(server.listen(port, host), 'listening').catch((cause: Error) => {
    throw new DhtError(
      'cannot-listen',
      `cannot listen (${cause.message}); choose another port with --listen`,
      {
        cause,
      },
    );
  });
  return server;
}

function addressOf({ advertise }: NodeOptions, port: number): string {
  if (!advertise) return '';
  const url = new URL(advertise);
  if (url.port === '0') url.port = String(port);
  return toMultiaddr(url);
}
