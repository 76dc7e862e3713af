import { EventEmitter, once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { DhtError } from '../../shared/errors.ts';
import type { Caller } from './access/caller.ts';
import type { Gate } from './access/gate.ts';
import { NEEDED_SCOPES } from './access/operations.ts';
import type { Membership } from '../membership/membership.ts';
import type { Repositories } from '../repository/repository.ts';
import type { Services } from '../services.ts';
import type { AuditLog } from './audit-log.ts';
import { Metrics } from './metrics.ts';
import type { Quotas } from './quotas.ts';
import { Visit, type Arrival } from './visit.ts';

/** The one way from either protocol to a repository. It checks access, and records what happened. */
export class Reception {
  readonly services: Services;
  readonly metrics: Metrics;
  /** The node is about to stop, and takes no new work. */
  draining = false;
  private readonly events = new EventEmitter();
  private busy = 0;

  constructor(
    private readonly repositories: Repositories,
    readonly membership: Membership,
    private readonly gate: Gate,
    private readonly audit: AuditLog,
    private readonly quotas: Quotas,
  ) {
    this.services = repositories.services;
    this.metrics = new Metrics(this.services);
  }

  async admit(request: IncomingMessage): Promise<Caller> {
    this.quotas.checkConnection(request.socket);
    try {
      return await this.gate.admit(request);
    } catch (error) {
      // git always tries without credentials first.
      if (request.headers.authorization)
        this.audit.refusedEntry(request.socket.remoteAddress, DhtError.from(error));
      throw error;
    }
  }

  async perform(arrival: Arrival, work: (visit: Visit) => Promise<void>): Promise<void> {
    if (this.draining) throw new DhtError('node-stopping', 'this node is stopping; try again');
    const { operation, caller, name } = arrival;
    const visit = new Visit(this.repositories, this.membership, arrival);
    const start = performance.now();
    // A subscription never ends by itself, so stopping does not wait for it.
    const weight = operation === 'subscribe' ? 0 : 1;
    this.busy += weight;
    let release: (() => void) | undefined;
    try {
      const scope = NEEDED_SCOPES[operation];
      if (scope === 'none') caller.signal.throwIfAborted();
      else caller.require(scope, name);
      const client = `${arrival.address} ${caller.token?.id}`;
      release = this.quotas.take(
        operation === 'subscribe' ? 'clientSubscriptions' : 'clientRequests',
        client,
      );
      await work(visit);
    } catch (error) {
      throw visit.fail(error);
    } finally {
      release?.();
      visit.unpin();
      this.audit.visit(visit);
      this.metrics.count(visit, (performance.now() - start) / 1000);
      if ((this.busy -= weight) === 0) this.events.emit('idle');
    }
  }

  /** Refuses new work, and resolves when the rest is done or `signal` aborts. */
  async drain(signal: AbortSignal): Promise<void> {
    this.draining = true;
    if (this.busy > 0) await once(this.events, 'idle', { signal }).catch(() => {});
  }
}
