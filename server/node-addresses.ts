// Where a node listens, and the URLs by which it is known.
import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { isLoopback } from '../platform/http/loopback.ts';
import { printable } from '../shared/bytes.ts';
import { DhtError } from '../shared/errors.ts';
import type { NodeOptions } from './node-options.ts';

/** Longer than clients stay idle between the requests of one fetch or push. */
const KEEP_ALIVE_MS = 75_000;

export async function listen({ host, port, tls, limits }: NodeOptions): Promise<Server> {
  const timeouts = { requestTimeout: 0, headersTimeout: 60_000, keepAliveTimeout: KEEP_ALIVE_MS };
  const server = tls ? createTlsServer({ ...timeouts, ...tls }) : createServer(timeouts);
  // A request may take any time, as long as its connection is not idle.
  server.timeout = limits.silenceSeconds * 1000;
  await once(server.listen(port, host), 'listening').catch((cause: Error) => {
    const message = `cannot listen (${cause.message}); choose another port with --listen`;
    throw new DhtError('cannot-listen', message, { cause, host, port });
  });
  return server;
}

/** `command` is the one that makes the node need credentials. */
export function requireLoopback(host: string, command: string): void {
  if (isLoopback(host)) return;
  const advice = `a node without tokens listens on loopback only; run "git-dht-node ${command}" first`;
  throw new DhtError('tokens-required', `cannot listen on "${printable(host)}": ${advice}`, { host });
}

export function urlOf(scheme: string, host: string, port: number): string {
  return `${scheme}://${host.includes(':') ? `[${host}]` : host}:${port}`;
}

export function advertisedUrl({ advertise }: NodeOptions, port: number): URL | undefined {
  if (!advertise) return undefined;
  const url = new URL(advertise);
  if (url.port === '0') url.port = String(port);
  return url;
}
