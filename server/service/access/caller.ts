import { setMaxListeners } from 'node:events';
import { DhtError } from '../../../shared/errors.ts';
import { allows, type Scope } from './grants.ts';
import type { Token } from './tokens.ts';

/** Longer delays overflow a timer. */
const MAX_TIMER_MS = 2 ** 31 - 1;

/**
 * The holder of one token, or any client of a node that has never had tokens. All requests with that token share it,
 * until the token expires or is revoked.
 */
export class Caller {
  private readonly aborter = new AbortController();
  private timer: NodeJS.Timeout | undefined;

  constructor(readonly token?: Token) {
    setMaxListeners(0, this.signal);
    this.checkExpiry();
  }

  /** Aborted when the caller loses its access. Its connections are then closed. */
  get signal(): AbortSignal {
    return this.aborter.signal;
  }

  may(scope: Scope, repository: string): boolean {
    return !this.token || allows(this.token.grants, scope, repository);
  }

  /** The refusal is the same whether or not the repository exists. */
  require(scope: Scope, repository: string): void {
    // A timer does not count the time that the machine sleeps.
    this.checkExpiry();
    this.signal.throwIfAborted();
    if (this.may(scope, repository)) return;
    const which = repository === '*' ? 'all repositories' : repository;
    const message = `the token ${this.token!.id} has no ${scope} access to ${which}; ask for one that has`;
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
    if (left <= 0) this.revoke('the token has expired; ask for a new one');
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
