import { isIPv4 } from 'node:net';

/** `host` is a name or an address, without a port or brackets. */
export function isLoopback(host: string): boolean {
  return host.toLowerCase() === 'localhost' || host === '::1' || (isIPv4(host) && host.startsWith('127.'));
}
