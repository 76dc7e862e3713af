import type { IncomingMessage } from 'node:http';
import { isIPv4 } from 'node:net';
import { printable } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';

/** `host` is a name or an address, without a port or brackets. */
export function isLoopback(host: string): boolean {
  return host.toLowerCase() === 'localhost' || host === '::1' || (isIPv4(host) && host.startsWith('127.'));
}

/** A page can send requests to any address, even with remembered credentials, but its browser says whence. */
export function refuseWebPages({ headers }: IncomingMessage): void {
  const { host, origin, 'sec-fetch-site': site = 'none' } = headers;
  const foreign = origin !== undefined && origin !== `http://${host}` && origin !== `https://${host}`;
  if (foreign || (site !== 'none' && site !== 'same-origin')) {
    throw new DhtError('origin-not-allowed', 'this node does not answer web pages; use git or git dht');
  }
}

/** For a node without tokens. A page that points its own host name at loopback still sends that name. */
export function refuseForeignHost({ headers: { host = '' } }: IncomingMessage): void {
  const [, bracketed, plain] = /^(?:\[([^\]]*)\]|([^:]*))(?::\d+)?$/.exec(host) ?? [];
  if (isLoopback(bracketed ?? plain ?? '')) return;
  throw new DhtError(
    'origin-not-allowed',
    `this node does not answer to "${printable(host)}"; use localhost or 127.0.0.1`,
  );
}
