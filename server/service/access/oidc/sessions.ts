import { LRUCache } from 'lru-cache';
import { createHash } from 'node:crypto';
import { getEventListeners } from 'node:events';
import type { Caller } from '../caller.ts';
import type { Issuer } from './issuer.ts';
import type { Jwt } from './jwt.ts';

/** A JWT that has been accepted, and what that depended on. */
export interface Session {
  caller: Caller;
  issuer: Issuer;
  /** The one of the issuer's keys that has signed it. */
  key: string;
  ruleIds: string[];
}

/**
 * Remembers the most recently used JWTs by their hashes, so that a request needs no signature check. A session that
 * leaves the cache is kept while it has connections, because these must still be cut when it loses its access.
 */
export class Sessions {
  private readonly cached: LRUCache<string, Session>;
  private readonly uncached = new Set<Session>();

  constructor(max: number) {
    this.cached = new LRUCache({ max, dispose: (session) => this.keepIfConnected(session) });
  }

  get(jwt: Jwt): Session | undefined {
    const session = this.cached.get(hashOf(jwt));
    return session?.caller.signal.aborted ? undefined : session;
  }

  add(jwt: Jwt, session: Session): void {
    this.cached.set(hashOf(jwt), session);
  }

  /** Makes each JWT's next request start a new session. */
  clearCache(): void {
    this.cached.clear();
  }

  /** Lists the sessions that have access, and forgets the others. */
  live(): Session[] {
    for (const [hash, { caller }] of [...this.cached]) if (caller.signal.aborted) this.cached.delete(hash);
    for (const session of this.uncached) this.keepIfConnected(session);
    return [...this.cached.values(), ...this.uncached];
  }

  private keepIfConnected(session: Session): void {
    const { caller } = session;
    // Each running request and each WebSocket listens to the signal.
    if (!caller.signal.aborted && getEventListeners(caller.signal, 'abort').length > 0) {
      this.uncached.add(session);
      return;
    }
    this.uncached.delete(session);
    caller.revoke('the OIDC sign-in has ended; try again');
  }
}

function hashOf({ text }: Jwt): string {
  return createHash('sha256').update(text).digest('base64');
}
