// The HTTP client of the agent, and of a node's mirrors and cache. It connects directly or through a proxy.
import http, { type IncomingMessage } from 'node:http';
import https from 'node:https';
import { isIP, isIPv6, type LookupFunction } from 'node:net';
import { Readable, type Duplex } from 'node:stream';
import tls from 'node:tls';
import { DhtError } from '../../shared/errors.ts';
import { VERSION } from '../../shared/version.ts';
import { hostOf, portOf, proxyName, type Proxy } from './proxy.ts';

export const USER_AGENT = `git/2 git-dht/${VERSION}`;
/** Matches the codes of Node's errors for a certificate whose authority is not trusted. */
export const UNTRUSTED_AUTHORITY = /SELF_SIGNED|UNABLE_TO_(GET_ISSUER|VERIFY_LEAF)/;
/** As in Node's default agent. A connection that has been idle for longer may have been dropped on the way. */
const KEEP_ALIVE_MS = 5000;

export type HttpResponse = IncomingMessage;

/** How to reach servers. Without TLS options, Node's own trust applies. */
export interface NetworkSettings {
  proxyFor(url: URL): Proxy | undefined;
  serverTls?(): tls.ConnectionOptions;
  proxyTls?(): tls.ConnectionOptions;
  /** Resolves the server's name for a direct connection. A socket does not call it for a literal address. */
  lookup?: LookupFunction;
  /** The name or address to which a proxy is to open a tunnel, if that is not the host of `url`. */
  tunnelHost?(url: URL): Promise<string>;
}

export interface HttpRequest {
  headers?: Record<string, string>;
  /** By default, a request with a body is a POST, and one without is a GET. */
  method?: string;
  body?: Buffer | AsyncIterable<Buffer>;
  /** The limit on any silence of the server, and on the whole wait until the response to a GET begins. */
  timeoutMs: number;
  signal?: AbortSignal;
  /** Over plain HTTP, asks the proxy to forward the request, as Git does: many allow a tunnel only to port 443. */
  forward?: boolean;
}

type ProxyRequest = http.RequestOptions & Pick<HttpRequest, 'headers'>;

export function timedOut(timeoutMs: number): DhtError {
  return new DhtError('timed-out', `timed out after ${timeoutMs / 1000} s`, { timeoutMs });
}

/**
 * Sends requests to the origin of `url`. It connects with the first request and keeps the connection for the next,
 * until its owner calls `close` or a request fails. A `pinned` client never makes a second connection, so all its
 * requests reach the same server, even if another has taken over the port meanwhile.
 */
export class HttpClient {
  /** Also serves to open a WebSocket, whose socket then no longer belongs to this client. */
  readonly agent: http.Agent;

  /** Those in progress. `agent` knows neither them nor a tunnel that has not opened yet. */
  private readonly proxyRequests = new Set<http.ClientRequest>();
  private timesClosed = 0;

  constructor(
    private readonly network: NetworkSettings,
    private readonly url: URL,
    { pinned = false } = {},
  ) {
    const secure = url.protocol === 'https:';
    this.agent = new (secure ? https : http).Agent({
      keepAlive: true,
      ...(pinned ? { maxSockets: 1 } : { timeout: KEEP_ALIVE_MS }),
    });
    const direct = this.agent.createConnection.bind(this.agent);
    let used = false;
    this.agent.createConnection = (options, callback) => {
      const fail = (error: unknown): void => callback?.(error as Error, undefined as never);
      try {
        if (pinned && used) throw new Error('the server closed the connection');
        used = true;
        const security = secure ? tlsOptions(url, network.serverTls?.()) : undefined;
        const proxy = network.proxyFor(url);
        if (!proxy) return direct({ ...options, ...security, lookup: network.lookup });
        this.tunnel(proxy)
          .then((socket) => (security ? tls.connect({ ...security, socket }) : socket))
          .then((socket) => callback?.(null, socket), fail);
      } catch (error) {
        fail(error);
      }
      return undefined;
    };
  }

  /** Resolves when the response begins. From then on the response's stream reports a failure. */
  request(path: string, { body, timeoutMs, signal, forward, ...given }: HttpRequest): Promise<HttpResponse> {
    const { url, agent, network } = this;
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const headers = { 'user-agent': USER_AGENT, ...given.headers };
      const options = { method: given.method ?? (body ? 'POST' : 'GET'), headers, timeout: timeoutMs };
      const proxy = forward && url.protocol === 'http:' ? network.proxyFor(url) : undefined;
      const request = proxy
        ? this.askProxy(proxy, {
            ...options,
            path: url.origin + path,
            headers: { host: url.host, ...headers },
          })
        : (url.protocol === 'https:' ? https : http).request(url.origin + path, { ...options, agent });
      let response: HttpResponse | undefined;
      const fail = (error: Error): void => {
        clearTimeout(deadline);
        reject(error);
        response?.destroy(error);
        request.destroy();
        this.close();
      };
      const timeOut = (): void => fail(timedOut(timeoutMs));
      const deadline = setTimeout(timeOut, timeoutMs);
      // A large body may take longer than that to send.
      if (body) request.on('socket', () => clearTimeout(deadline));
      request.on('timeout', timeOut);
      // Node's own `signal` option can raise an error on a socket that it has just put back in its pool.
      const abort = (): void => fail(signal!.reason as Error);
      signal?.addEventListener('abort', abort);
      request.on('close', () => signal?.removeEventListener('abort', abort));
      request.on('error', (error) => response ?? fail(proxy ? proxyFailure(proxy, error) : error));
      request.on('response', (begun) => {
        clearTimeout(deadline);
        if (proxy && begun.statusCode === 407) fail(proxyRefusal(proxy, begun));
        else resolve((response = begun));
      });
      if (!body || Buffer.isBuffer(body)) request.end(body);
      else Readable.from(body, { objectMode: false }).on('error', fail).pipe(request);
    });
  }

  close(): void {
    this.timesClosed++;
    for (const request of this.proxyRequests) request.destroy();
    this.agent.destroy();
  }

  private async tunnel(proxy: Proxy): Promise<Duplex> {
    const { url, network, timesClosed } = this;
    const host = network.tunnelHost ? await network.tunnelHost(url) : hostOf(url);
    if (this.timesClosed !== timesClosed) throw new Error('the request was given up');
    const path = `${isIPv6(host) ? `[${host}]` : host}:${portOf(url)}`;
    return new Promise((resolve, reject) => {
      const request = this.askProxy(proxy, { method: 'CONNECT', path, headers: { host: path } });
      request.on('error', (error) => reject(proxyFailure(proxy, error)));
      request.on('connect', (response, socket) => {
        if (Math.floor(response.statusCode! / 100) === 2) return resolve(socket.setNoDelay());
        socket.destroy();
        reject(proxyRefusal(proxy, response));
      });
      request.end();
    });
  }

  private askProxy(proxy: Proxy, options: ProxyRequest): http.ClientRequest {
    const { url, port, authorization } = proxy;
    if (!/^https?:$/.test(url.protocol)) {
      const cause = `Git DHT can use only an HTTP or HTTPS proxy, not ${proxyName(proxy)}`;
      throw new DhtError('unsupported-network-setting', cause, { proxy: proxyName(proxy) });
    }
    const headers = { ...options.headers, ...(authorization && { 'proxy-authorization': authorization }) };
    const plain = { ...options, headers, host: hostOf(url), port, agent: false };
    const request =
      url.protocol === 'http:'
        ? http.request(plain)
        : https.request({ ...plain, ...tlsOptions(url, this.network.proxyTls?.()) });
    this.proxyRequests.add(request);
    return request.on('close', () => this.proxyRequests.delete(request));
  }
}

function tlsOptions(url: URL, trust?: tls.ConnectionOptions): tls.ConnectionOptions {
  const host = hostOf(url);
  return { host, servername: isIP(host) ? '' : host, ...trust };
}

function proxyFailure(failed: Proxy, { message, code }: NodeJS.ErrnoException): DhtError {
  const proxy = proxyName(failed);
  return new DhtError('proxy-failed', `the proxy ${proxy} failed: ${message || code}`, { proxy });
}

function proxyRefusal(refusing: Proxy, { statusCode: status = 0, headers }: HttpResponse): DhtError {
  const proxy = proxyName(refusing);
  const data = { proxy, status };
  const refused = `the proxy ${proxy} refused a tunnel with HTTP status ${status}`;
  if (status !== 407) return new DhtError('proxy-failed', refused, data);
  if (!/\bbasic\b/i.test(headers['proxy-authenticate'] ?? 'basic')) {
    const cause = `the proxy ${proxy} does not offer Basic authentication, which Git DHT needs`;
    return new DhtError('unsupported-network-setting', cause, data);
  }
  // The agent does not retry this code by itself, since that might lock the account.
  const cause = `authentication failed for the proxy ${proxy}`;
  return new DhtError('proxy-authentication-failed', cause, { ...data, advice: refusing.advice });
}
