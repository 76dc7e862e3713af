// Builds a node from its parts, and is the only place that knows them all.
import { setMaxListeners } from 'node:events';
import type { AddressInfo } from 'node:net';
import { isLoopback } from '../platform/http/loopback.ts';
import { toMultiaddr } from '../shared/identity/address.ts';
import { CountedChunkStore } from './backend/chunk-store.ts';
import { DiskCache } from './backend/disk-cache.ts';
import { withCephMetrics } from './backend/s3/ceph-metrics.ts';
import { DEFAULT_CACHE_SETTINGS } from './cache/upstreams.ts';
import { AnswerCache } from './fetch/answer-cache.ts';
import { FetchProcessor } from './fetch/answer.ts';
import { EndpointClient } from './hooks/endpoint-client.ts';
import { startWebhookDelivery } from './hooks/webhooks/delivery.ts';
import { HttpAuthentication } from './http/authentication.ts';
import { HttpFrontEnd } from './http/routes.ts';
import { keepDiskCachePruned, upgradeOldIndexes } from './maintenance/background.ts';
import { MaintenanceJobs } from './maintenance/jobs.ts';
import { runPeriodicMaintenance } from './maintenance/periodic.ts';
import { MaintenanceScheduler } from './maintenance/scheduler.ts';
import { Scrubber } from './maintenance/scrub.ts';
import { DeletedRepositoryCleaner, Sweeper } from './maintenance/sweep.ts';
import { loadNodeKey, Membership } from './membership/membership.ts';
import { startWarming } from './membership/warming.ts';
import { Mirrors } from './mirror/mirrors.ts';
import { startPolling } from './mirror/polling.ts';
import { advertisedUrl, listen, requireLoopback, urlOf } from './node-addresses.ts';
import type { NodeOptions } from './node-options.ts';
import { Caches } from './odb/caches.ts';
import { PageCache } from './odb/page-cache.ts';
import { PushProcessor } from './push/push.ts';
import { Problems } from './repository/problems.ts';
import { Pins, Repositories, type Job } from './repository/repository.ts';
import { Authenticator } from './service/access/authenticator.ts';
import { OidcSource } from './service/access/oidc/source.ts';
import { PushTokens } from './service/access/push-tokens.ts';
import { SshAccess } from './service/access/ssh-access.ts';
import { Administration } from './service/administration.ts';
import { AuditLog } from './service/audit-log.ts';
import { withCachedRepositories } from './service/cache/upload-pack.ts';
import { Dispatcher } from './service/dispatcher.ts';
import type { GitService } from './service/git-stream.ts';
import { Health } from './service/health.ts';
import type { MirroredLfs } from './service/lfs/mirrored.ts';
import { ManualMaintenance } from './service/maintenance.ts';
import { Metrics } from './service/metrics.ts';
import { startHostServices } from './service/other-hosts.ts';
import { PushRules } from './service/push-rules.ts';
import { Quotas } from './service/quotas.ts';
import { createReceivePack } from './service/receive-pack.ts';
import { Transfers } from './service/transfers.ts';
import { uploadArchive } from './service/upload-archive.ts';
import { createUploadPack } from './service/upload-pack.ts';
import { WebhookAdministration } from './service/webhooks.ts';
import { callHandlers } from './websocket/calls.ts';
import { WebSocketFrontEnd } from './websocket/endpoint.ts';
import { Workers } from './worker/workers.ts';

/** How the memory for caches is divided. The main thread has the tables, objects and derived values. */
const CACHE_SHARES = {
  pages: 0.66,
  tables: 0.11,
  answers: 0.085,
  fetchThreads: 0.115,
  objects: 0.015,
  derived: 0.015,
};

interface RunningNode {
  url: string;
  sshUrl: string | undefined;
  /** The multiaddr at which the other nodes of its federation reach it. */
  peerAddress: string | undefined;
  caches: Caches;
  /** What another transport needs to serve git. */
  git: Record<'uploadPack' | 'receivePack', GitService> & {
    authenticator: Authenticator;
    dispatcher: Dispatcher;
  };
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
  const { host, meta, keyring, diskCache, cephMetrics, region, policy, limits, tls, log } = options;
  const { cache: cacheSettings = DEFAULT_CACHE_SETTINGS, lfsHosts = [], publicUrl, peers } = options;
  const stopper = new AbortController();
  const stopping = stopper.signal;
  setMaxListeners(0, stopping);
  onClose(() => stopper.abort());
  const authenticator = await Authenticator.open(meta);
  onClose(() => authenticator.close());
  authenticator.addSource(new OidcSource(meta, log, stopping));
  const isExposed = !isLoopback(host);
  // Another region than the root gets its tokens from there.
  if (!authenticator.needsTokens && peers?.region === peers?.rootRegion) {
    if (cacheSettings.upstreams.length === 0) requireLoopback(host, 'token create');
    if (options.ssh) requireLoopback(options.ssh.host, 'key add');
  }
  const sshAccess = new SshAccess(options, authenticator);

  // Storage.
  const chunks = new CountedChunkStore(options.chunks);
  const share = (name: keyof typeof CACHE_SHARES): number =>
    Math.ceil(options.cacheBytes * CACHE_SHARES[name]);
  const pages = PageCache.create(share('pages'));
  const caches = new Caches(pages, {
    tables: share('tables'),
    objects: share('objects'),
    derived: share('derived'),
  });
  const answers = new AnswerCache(share('answers'));
  const pins = new Pins();
  const disk =
    diskCache &&
    (await DiskCache.open({
      ...diskCache,
      keyring,
      isInUse: (id) => pins.has(id),
      onLocalFileRemoved: () => pages.advance('localFiles'),
    }));
  const stores = { meta, chunks, disk };
  const workers = new Workers({ ...options, pageCache: pages.memory, cacheBytes: share('fetchThreads') });
  onClose(() => workers.close());
  const repositories = new Repositories({ ...stores, caches, workers, pins });
  const problems = await Problems.open(meta, log);
  onClose(() => problems.close());

  // Maintenance and fetches.
  const sweeper = new Sweeper(stores, pins, policy);
  const scrubber = new Scrubber(stores, workers, { answers, disk }, problems, log);
  const cleaner = new DeletedRepositoryCleaner(meta, sweeper, log);
  const fetches = new FetchProcessor(workers, answers);
  const jobs = new MaintenanceJobs({ meta, workers, policy, sweeper, scrubber, problems, fetches });
  const scheduler = new MaintenanceScheduler(jobs, policy, log, stopping);

  const metrics = new Metrics({ caches, chunks, disk, workers, problems });
  const { registry } = metrics;

  // Regions. The services change a repository's records through `atHome`, so that none is changed during a move.
  const storage = { meta, chunks, keyring, repositories, workers, problems, jobs, sweeper, cleaner };
  const openMirroredLfs: MirroredLfs['open'] = (...object) => mirroredLfs.open(...object);
  const regional = { ...storage, openMirroredLfs, registry, limits, log, stopping };
  const regions =
    peers && (await (await import('./node-regions.ts')).openRegions(options, regional, authenticator));
  const { federation, forwarder, atHome = meta } = regions ?? {};

  // Pushes and mirrors.
  const endpoints = new EndpointClient(options.hookHosts);
  const rules = new PushRules({ meta: atHome, keyring, endpoints, publicUrl, registry, log });
  const pushTokens = await PushTokens.open(meta);
  onClose(() => pushTokens.close());
  authenticator.addSource(pushTokens);
  const pushes = new PushProcessor(workers, limits, {
    checks: rules.checks,
    afterPush: (repository, snapshot) => scheduler.afterPush(repository, snapshot),
  });
  const allowed = { protocols: options.mirrorProtocols, patterns: options.mirrorUpstreams };
  const mirrors = new Mirrors({ meta: atHome, keyring, pushes, problems, allowed }, stopping);
  await mirrors.settings.encryptAll();

  // Services.
  const quotas = new Quotas(limits);
  const audit = new AuditLog(options.audit);
  const dispatcher = new Dispatcher(repositories, quotas, { audit, metrics, log, scrubber }, regions?.router);
  const uploadPack = createUploadPack({ fetches, problems, limits });
  const receivePack = createReceivePack(pushes, limits);
  const parts = { ...storage, meta: atHome, pushes, mirrors, registry, replicaLfs: federation?.replicaLfs };
  const { git, cache, cached, forwarding, mirroredLfs, lfs } = await startHostServices(
    { ...parts, limits, log, stopping },
    cacheSettings,
    lfsHosts,
  );
  const overHttp = {
    uploadPack: withCachedRepositories(uploadPack, { fetches, problems, limits, cache, git }),
    receivePack: forwarding.receivePack(receivePack),
    lfs: { ...lfs, publicUrl },
  };
  const reads = { memory: workers.fetchMemory, limits };
  const transfers = new Transfers(fetches, pushes, limits, workers.fetchMemory);
  const admin = new Administration(meta, pushes, mirrors, mirroredLfs, cache, regions?.administration);
  const maintenance = new ManualMaintenance(jobs, sweeper, scheduler);
  const webhooks = new WebhookAdministration({ meta: atHome, keyring }, endpoints, limits);
  forwarder?.receivePushes(dispatcher, receivePack);

  // Front ends. The node's key depends on its port, so the first requests may have to wait for the key.
  const server = await listen(options);
  onClose(() => server.close().closeAllConnections());
  const { port } = server.address() as AddressInfo;
  const opening = loadNodeKey(options.keyFolder, port).then(async (key) => {
    const advertised = advertisedUrl(options, port);
    const identity = { key, region, port, address: advertised ? toMultiaddr(advertised) : '' };
    const membership = new Membership(identity, meta, { caches, repositories }, log);
    onClose(() => membership.leave());
    // Other regions learn of this node from its region's registry.
    if (federation) await membership.join();
    const chunkEngine = cephMetrics ? withCephMetrics(chunks.engine, cephMetrics) : chunks.engine;
    const health = new Health(stores, chunkEngine, membership, problems);
    const authentication = new HttpAuthentication({
      tokens: authenticator,
      cache,
      git,
      forwarding,
      quotas,
      audit,
      isExposed,
    });
    const prove = (challenge: string): Uint8Array =>
      membership.prove(challenge, federation?.overlay?.certificate);
    const routed = { ...overHttp, reads, cached, admin, health, metrics, prove, regions };
    const called = { transfers, admin, maintenance, health, problems, cached, rules, webhooks };
    const handlers = callHandlers({ ...called, regions: regions?.administration });
    const http = new HttpFrontEnd(authentication, dispatcher, routed);
    const webSocket = new WebSocketFrontEnd(authentication, dispatcher, handlers, limits, forwarder);
    onClose(() => federation?.overlay?.close());
    await federation?.connect(key, identity.address);
    return { membership, http, webSocket };
  });
  const onceOpen = (serve: (parts: Awaited<typeof opening>) => Promise<void>): void =>
    void opening.then(serve, () => {});
  server.on('connection', (socket) => quotas.addConnection(socket));
  server.on('request', (request, response) => onceOpen(({ http }) => http.serve(request, response)));
  server.on('upgrade', (request, socket, head) =>
    onceOpen(({ webSocket }) => webSocket.upgrade(request, socket, head)),
  );
  const { membership, webSocket } = await opening;
  onClose(() => webSocket.close());
  const url = urlOf(tls ? 'https' : 'http', host, port);
  // The SSH library is loaded only by a node that needs it.
  const sshModule = options.ssh && (await import('./ssh/server.ts'));
  const ssh = await sshModule?.SshFrontEnd.start(options.ssh!, options, {
    dispatcher,
    quotas,
    audit,
    limits,
    cache,
    uploadPack,
    receivePack,
    uploadArchive: (request, stream) => uploadArchive(reads, request, stream),
    access: sshAccess,
    forwarder,
    serveAgent: (stream, peer) => webSocket.serveStream(stream, peer),
    httpUrl: new URL(publicUrl ?? advertisedUrl(options, port) ?? url),
  });
  onClose(() => ssh?.close());

  // Background work.
  await (federation?.follow(membership.locator) ?? membership.join());
  const maintainHome = (job: Job): Promise<void> => scheduler.runPeriodicJobs(job);
  const maintain = (name: string, signal: AbortSignal): Promise<void> => {
    const job = { repository: repositories.open(name), signal };
    return federation?.maintain(job, maintainHome) ?? maintainHome(job);
  };
  void runPeriodicMaintenance({ meta, roundMs: policy.roundMs, maintain, cleaner, problems }, log, stopping);
  upgradeOldIndexes(meta, (name) => scheduler.upgradeIndexes(repositories.open(name))).catch(
    (err: unknown) => {
      if (!stopping.aborted) log.warn({ err }, 'old indexes are left to the next round');
    },
  );
  if (disk) void keepDiskCachePruned({ disk, chunks, everyMs: policy.pruneMs }, log, stopping);
  const polling = await startPolling({ meta, repositories, mirrors, log }, membership.locator, stopping);
  onClose(() => polling.close());
  const memory = workers.fetchMemory;
  const sending = { meta, keyring, repositories, endpoints, memory, limits, registry, log, stopping };
  const delivery = await startWebhookDelivery({ ...sending, urls: options, timing: options.webhookTiming });
  onClose(() => delivery.close());
  if (options.warming) {
    const warming = await startWarming({ meta, repositories, log }, membership.locator, stopping);
    onClose(() => warming.close());
  }
  return {
    url,
    sshUrl: ssh && urlOf('ssh', options.ssh!.host, ssh.port),
    peerAddress: federation?.overlay?.address,
    caches,
    git: { authenticator, dispatcher, uploadPack, receivePack },
    async drain(signal) {
      void membership.drain();
      if (federation) federation.links.isDraining = true;
      webSocket.endSubscriptions();
      await Promise.all([dispatcher.drain(signal), ssh?.drain(signal)]);
      await webSocket.flush(signal);
    },
  };
}
