import { EventEmitter, once } from 'node:events';
import type { Logger } from 'pino';
import { DhtError } from '../../shared/errors.ts';
import { isCached } from '../cache/cache.ts';
import type { Scrubber } from '../maintenance/scrub.ts';
import type { Hint } from '../regions/records.ts';
import type { Repositories } from '../repository/repository.ts';
import { refuseIfMirror } from '../repository/ref-transaction.ts';
import { CACHED_READS, FORWARDED, NEEDED_SCOPES } from './access/grants.ts';
import type { AuditLog } from './audit-log.ts';
import type { Metrics } from './metrics.ts';
import type { Quotas } from './quotas.ts';
import type { RegionRouter } from './regions/router.ts';
import { RequestContext, type RequestInfo } from './request-context.ts';

/** The link to a region logs its outage once, and not for each request. */
const OUTAGES: unknown[] = ['home-unreachable', 'root-unreachable', 'region-isolated'];

interface DispatchOptions<T> {
  /** A follow-up is a later request of a command that has begun, which a draining node lets finish. */
  isFollowUp?: boolean;
  /** Passes the request on to the repository's home, in place of the service. Without it, any region runs the service. */
  forward?: (home: Hint, request: RequestContext) => Promise<T>;
}

/**
 * The only way from a front end to a repository. It checks access and quotas, runs a service, and records the outcome.
 * It accepts requests until `drain` is called.
 */
export class Dispatcher {
  draining = false;
  private readonly events = new EventEmitter();
  private running = 0;

  constructor(
    private readonly repositories: Repositories,
    private readonly quotas: Quotas,
    /** These are told how requests end. */
    private readonly observers: { audit: AuditLog; metrics: Metrics; log: Logger; scrubber: Scrubber },
    /** Only a node of a federation has one. */
    private readonly router?: RegionRouter,
  ) {}

  async dispatch<T>(
    info: RequestInfo,
    service: (request: RequestContext) => Promise<T>,
    { isFollowUp = false, forward }: DispatchOptions<T> = {},
  ): Promise<T> {
    if (this.draining && !isFollowUp) throw new DhtError('node-stopping', 'this node is stopping; try again');
    const { operation, caller, name, address } = info;
    const request: RequestContext = new RequestContext(info, this.repositories, (failure, error) =>
      this.onFailure(request, failure, error),
    );
    const start = performance.now();
    // A subscription never ends by itself, so draining does not wait for it.
    const subscribes = operation === 'subscribe';
    if (!subscribes) this.running++;
    let release: (() => void) | undefined;
    try {
      if (info.host) checkHostOperation(info);
      else caller.authorize(operation, name);
      release = this.quotas.take(
        subscribes ? 'clientSubscriptions' : 'clientRequests',
        `${address} ${caller.token?.id}`,
      );
      if (info.forwarded) request.details.via = info.forwarded.region;
      const home = this.router && (await this.router.route(request, forward !== undefined));
      if (!home) return await service(request);
      request.details.forwardedTo = home.region;
      return await forward!(home, request);
    } catch (error) {
      throw request.fail(error);
    } finally {
      release?.();
      request.unpin();
      this.observers.audit.recordRequest(request);
      this.observers.metrics.count(request, (performance.now() - start) / 1000);
      if (!subscribes && --this.running === 0) this.events.emit('idle');
    }
  }

  /** Refuses new requests, and resolves when the running ones have ended or `signal` aborts. */
  async drain(signal: AbortSignal): Promise<void> {
    this.draining = true;
    if (this.running > 0) await once(this.events, 'idle', { signal }).catch(() => {});
  }

  private onFailure(request: RequestContext, { code, reason }: DhtError, err: unknown): void {
    const { operation, name } = request.info;
    const { log, scrubber } = this.observers;
    // The damage may be in this node's caches only, and then the next attempt succeeds.
    if (
      code === 'CORRUPT' &&
      request.hasRead &&
      (NEEDED_SCOPES[operation] === 'read' || reason === 'damaged-stored-data')
    )
      void scrubber.scrubCaches(request.repository);
    if (reason === 'damaged-stored-data') this.router?.repairIfReplica(name);
    if (OUTAGES.includes(reason)) return;
    if (['INTERNAL', 'UNAVAILABLE', 'CORRUPT', 'LIMIT'].includes(code))
      log[code === 'INTERNAL' ? 'error' : 'warn']({ repository: name, err }, 'a request failed');
  }
}

/** Refuses an operation whose service would not ask the host. */
function checkHostOperation({ operation, host }: RequestInfo): void {
  if (FORWARDED.includes(operation) || (isCached(host) && CACHED_READS.includes(operation))) return;
  const { url } = host!;
  if (operation === 'push' || operation === 'restore') refuseIfMirror({ upstream: url }, 'push over HTTP');
  const advice =
    NEEDED_SCOPES[operation] === 'read' ? 'send this request there' : 'manage the repository there';
  throw new DhtError('access-denied', `this is only a cached copy of ${url}; ${advice}`, {
    url,
  });
}
