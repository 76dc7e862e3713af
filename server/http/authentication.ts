// Finds the caller of an HTTP request or a WebSocket upgrade, and keeps web pages out.
import type { IncomingMessage } from 'node:http';
import { isIPv4 } from 'node:net';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Authenticator } from '../service/access/authenticator.ts';
import type { Caller } from '../service/access/caller.ts';
import type { AuditLog } from '../service/audit-log.ts';
import type { Quotas } from '../service/quotas.ts';

export type Authenticate = (request: IncomingMessage) => Promise<Caller>;

export function httpAuthentication(tokens: Authenticator, quotas: Quotas, audit: AuditLog): Authenticate {
  return async (request) => {
    quotas.checkConnection(request.socket);
    try {
      refuseWebPages(request);
      const caller = await tokens.authenticate(presentedCredentials(request));
      if (!caller.token) refuseForeignHost(request);
      return caller;
    } catch (error) {
      // git always tries without credentials first, which is not worth recording.
      if (request.headers.authorization)
        audit.recordFailedAuthentication(request.socket.remoteAddress, DhtError.from(error));
      throw error;
    }
  };
}

/** `host` is a name or an address, without a port or brackets. */
export function isLoopback(host: string): boolean {
  return host.toLowerCase() === 'localhost' || host === '::1' || (isIPv4(host) && host.startsWith('127.'));
}

/** The user name and password of basic credentials, or the value of any other Authorization header. */
function presentedCredentials({ headers: { authorization = '' } }: IncomingMessage): string {
  const basic = /^Basic +(\S+)$/i.exec(authorization)?.[1];
  // Some clients send an empty user name and password when they have none.
  return basic ? Buffer.from(basic, 'base64').toString().replace(/^:$/, '') : authorization;
}

/** Prevents cross-site request forgery: a browser sends a page's request anywhere, but names the page's origin. */
function refuseWebPages({ headers }: IncomingMessage): void {
  const { host, origin, 'sec-fetch-site': site = 'none' } = headers;
  const foreign = origin !== undefined && origin !== `http://${host}` && origin !== `https://${host}`;
  if (foreign || (site !== 'none' && site !== 'same-origin'))
    throw new DhtError('origin-not-allowed', 'this node does not answer web pages; use git or git dht');
}

/** Prevents DNS rebinding on a node without tokens: a page that points its host name at loopback still sends that name. */
function refuseForeignHost({ headers: { host = '' } }: IncomingMessage): void {
  const [, bracketed, plain] = /^(?:\[([^\]]*)\]|([^:]*))(?::\d+)?$/.exec(host) ?? [];
  if (isLoopback(bracketed ?? plain ?? '')) return;
  const data = { host: printable(host) };
  const message = `this node does not answer to "${data.host}"; use localhost or 127.0.0.1`;
  throw new DhtError('origin-not-allowed', message, data);
}
