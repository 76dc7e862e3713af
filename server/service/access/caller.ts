import { setMaxListeners } from 'node:events';
import { DhtError } from '../../../shared/errors.ts';
import { allows, NEEDED_SCOPES, type Operation, type Scope } from './grants.ts';

/** Longer delays overflow a timer. */
const MAX_TIMER_MS = 2 ** 31 - 1;

/** What a caller has proved that it holds. */
export interface Credential {
  /** What messages call it, such as "token" or "SSH key". */
  kind: string;
  /** It is no secret. The audit log records it, and the quotas count by it. */
  id: string;
  /** The holder's name, for the ref history and the audit log. */
  name: string;
  grants: readonly string[];
  /** Unix seconds, or 0 for never. */
  expires: number;
  /** If this is set, the credential is good for no other operations. */
  operations?: readonly Operation[];
  /** More fields for the audit log. */
  audited?: Record<string, unknown>;
}

/**
 * The holder of one credential, or any client of a node that has never had tokens. All requests with that credential
 * share it, until the credential expires or is revoked.
 */
export class Caller {
  private readonly aborter = new AbortController();
  private timer: NodeJS.Timeout | undefined;

  /** A credential that was issued to `parent` allows no more than that one's, and its requests last for as long. */
  constructor(
    readonly token?: Credential,
    private readonly parent?: Caller,
  ) {
    setMaxListeners(0, this.signal);
    this.checkExpiry();
  }

  /** Aborted when the caller loses its access. Its connections are then closed. */
  get signal(): AbortSignal {
    return this.parent?.signal ?? this.aborter.signal;
  }

  /** The caller's credential, and then the one to which that was issued, if any. */
  get credentials(): Credential[] {
    return [...(this.token ? [this.token] : []), ...(this.parent?.credentials ?? [])];
  }

  may(scope: Scope, repository: string): boolean {
    if (this.parent && !this.parent.may(scope, repository)) return false;
    return !this.token || allows(this.token.grants, scope, repository);
  }

  /** The one access check, which every request passes before it reads anything. */
  authorize(operation: Operation, repository: string): void {
    const { operations, kind } = this.token ?? {};
    if (operations && !operations.includes(operation))
      throw new DhtError('access-denied', `the ${kind} is not meant for this request; use a token or a key`);
    const scope = NEEDED_SCOPES[operation];
    if (scope === 'none') this.signal.throwIfAborted();
    else this.require(scope, repository);
  }

  /** The refusal is the same whether or not the repository exists. */
  require(scope: Scope, repository: string): void {
    // A timer does not count the time that the machine sleeps.
    (this.parent ?? this).checkExpiry();
    this.signal.throwIfAborted();
    if (this.may(scope, repository)) return;
    const which = repository === '*' ? 'all repositories' : repository;
    const message = `the ${this.token!.kind} ${this.token!.id} has no ${scope} access to ${which}; ask for one that has`;
    throw new DhtError('access-denied', message, { scope, repository });
  }

  revoke(message: string): void {
    clearTimeout(this.timer);
    this.aborter.abort(new DhtError('token-invalid', message));
  }

  private checkExpiry(): void {
    if (!this.token?.expires || this.signal.aborted) return;
    const left = this.token.expires * 1000 - Date.now();
    clearTimeout(this.timer);
    if (left <= 0) this.revoke(`the ${this.token.kind} has expired; ask for a new one`);
    else this.timer = setTimeout(() => this.checkExpiry(), Math.min(left, MAX_TIMER_MS)).unref();
  }
}

class HostUser extends Caller {
  override may(): boolean {
    return false;
  }

  override require(): never {
    throw new DhtError('token-required', 'this request needs a token of this node');
  }
}

/** A caller on whom a Git host decides. The node itself grants it nothing. */
export const HOST_USER: Caller = new HostUser();
