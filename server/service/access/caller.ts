import { setMaxListeners } from 'node:events';
import { DhtError } from '../../../shared/errors.ts';
import { allows, type Scope } from './grants.ts';
import type { Token } from './tokens.ts';

/** Longer delays overflow a timer. */
const MAX_TIMER_MS = 2 ** 31 - 1;

/** Whoever holds one token, or anyone at all on a node that has never had tokens. */
export class Caller {
  private readonly aborter = new AbortController();
  private timer: NodeJS.Timeout | undefined;

  constructor(readonly token?: Token) {
    setMaxListeners(0, this.signal);
    this.awaitExpiry();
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
    this.awaitExpiry();
    this.signal.throwIfAborted();
    if (this.may(scope, repository)) return;
    const which = repository === '*' ? 'all repositories' : repository;
    throw new DhtError(
      'access-denied',
      `the token ${this.token!.id} has no ${scope} access to ${which}; ask for one that has`,
    );
  }

  dismiss(reason: string): void {
    clearTimeout(this.timer);
    this.aborter.abort(new DhtError('token-invalid', reason));
  }

  private awaitExpiry(): void {
    if (!this.token?.expires || this.signal.aborted) return;
    const left = this.token.expires * 1000 - Date.now();
    if (left <= 0) return this.dismiss('the token has expired; ask for a new one');
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.awaitExpiry(), Math.min(left, MAX_TIMER_MS)).unref();
  }
}
