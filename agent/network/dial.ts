// Connects to a server by the way that the settings give.
import http, { type IncomingMessage, type RequestOptions } from 'node:http';
import https from 'node:https';
import { isIP } from 'node:net';
import type { Duplex } from 'node:stream';
import tls from 'node:tls';
import { NetworkError } from './network-error.ts';
import { bypasses, hostOf, type Proxy } from './proxy.ts';
import type { Network } from './settings.ts';
import { secureContext, type TlsFiles } from './trust.ts';

/** The proxy that leads to `url`, if any. */
export function proxyFor({ proxy, noProxy }: Network, url: URL): Proxy | undefined {
  return proxy && !bypasses(noProxy, url) ? proxy : undefined;
}

/** Without credentials. */
export function proxyName({ url, port }: Proxy): string {
  return `${url.protocol}//${url.hostname}:${port}`;
}

/**
 * Makes one connection to the origin of `url`, and never a second. All requests through it reach the same
 * server, even if another has taken over the port meanwhile.
 */
export class Line {
  readonly client: typeof http | typeof https;
  /** A socket that has become a WebSocket no longer belongs to it. */
  readonly agent: http.Agent;

  private readonly aborter = new AbortController();

  constructor(
    private readonly network: Network,
    private readonly url: URL,
  ) {
    const secure = url.protocol === 'https:';
    this.client = secure ? https : http;
    this.agent = new this.client.Agent({ keepAlive: true, maxSockets: 1 });
    const direct = this.agent.createConnection.bind(this.agent);
    const proxy = proxyFor(network, url);
    let used = false;
    this.agent.createConnection = (options, callback) => {
      const fail = (error: unknown): void => callback?.(error as Error, undefined as never);
      try {
        if (used) throw new Error('it closed the connection');
        used = true;
        const security = secure ? tlsOptions(url, network.tls, network.verify) : undefined;
        if (!proxy) return direct({ ...options, ...security });
        this.tunnel(proxy)
          .then((socket) => (security ? tls.connect({ ...security, socket }) : socket))
          .then((socket) => callback?.(null, socket), fail);
      } catch (error) {
        fail(error);
      }
      return undefined;
    };
  }

  /**
   * Sends a GET, and fails unless the answer begins in time. If it is the `only` request, then over plain
   * HTTP the proxy is asked to forward it, as Git asks: many allow a tunnel only to port 443.
   */
  get(path: string, { headers, timeoutMs, signal, only }: GetOptions): Promise<IncomingMessage> {
    const { url, agent, network } = this;
    const forwarder = only && url.protocol === 'http:' ? proxyFor(network, url) : undefined;
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const request = forwarder
        ? this.askProxy(forwarder, {
            path: url.origin + path,
            headers: { host: url.host, ...headers },
            signal,
          })
        : this.client.request(url.origin + path, { agent, headers, signal });
      const fail = (error: Error): void => {
        clearTimeout(timer);
        reject(error);
        request.destroy();
        this.close();
      };
      const timer = setTimeout(() => fail(new Error('it does not answer')), timeoutMs);
      // A request that waits for a tunnel would report its end only with the tunnel's.
      const abort = (): void => this.aborter.abort();
      signal?.addEventListener('abort', abort);
      request.on('close', () => signal?.removeEventListener('abort', abort));
      request.on('error', (error) => fail(forwarder ? proxyFailure(forwarder, error) : error));
      request.on('response', (response) => {
        clearTimeout(timer);
        if (forwarder && response.statusCode === 407) fail(proxyRefusal(forwarder, response));
        else resolve(response);
      });
      request.end();
    });
  }

  close(): void {
    this.aborter.abort();
    this.agent.destroy();
  }

  private tunnel(proxy: Proxy): Promise<Duplex> {
    const { url, aborter } = this;
    const path = `${url.hostname}:${url.port || (url.protocol === 'https:' ? 443 : 80)}`;
    return new Promise((resolve, reject) => {
      const request = this.askProxy(proxy, { method: 'CONNECT', path, headers: { host: path } });
      const abort = (): void => void request.destroy(new Error('it does not answer'));
      aborter.signal.addEventListener('abort', abort);
      request.on('error', (error) => reject(proxyFailure(proxy, error)));
      request.on('connect', (response, socket) => {
        aborter.signal.removeEventListener('abort', abort);
        if (Math.floor(response.statusCode! / 100) === 2) return resolve(socket.setNoDelay());
        socket.destroy();
        reject(proxyRefusal(proxy, response));
      });
      request.end();
    });
  }

  private askProxy(
    proxy: Proxy,
    options: RequestOptions & { headers: Network['headers'] },
  ): http.ClientRequest {
    const { url, port, authorization } = proxy;
    if (!/^https?:$/.test(url.protocol))
      throw new NetworkError(
        'unsupported-network-setting',
        `the agent can use only an HTTP or HTTPS proxy, not ${proxyName(proxy)}`,
      );
    const headers = { ...options.headers, ...(authorization && { 'proxy-authorization': authorization }) };
    const request = { ...options, headers, host: hostOf(url), port, agent: false };
    if (url.protocol === 'http:') return http.request(request);
    return https.request({ ...request, ...tlsOptions(url, this.network.proxyTls, true) });
  }
}

interface GetOptions {
  headers: Network['headers'];
  timeoutMs: number;
  signal?: AbortSignal;
  only?: boolean;
}

function tlsOptions(url: URL, files: TlsFiles, verify: boolean): tls.ConnectionOptions {
  const host = hostOf(url);
  const servername = isIP(host) ? '' : host;
  return { host, servername, secureContext: secureContext(files), rejectUnauthorized: verify };
}

function proxyFailure(proxy: Proxy, { message, code }: NodeJS.ErrnoException): NetworkError {
  return new NetworkError('proxy-failed', `the proxy ${proxyName(proxy)} failed: ${message || code}`);
}

function proxyRefusal(proxy: Proxy, { statusCode, headers }: IncomingMessage): NetworkError {
  const name = `the proxy ${proxyName(proxy)}`;
  if (statusCode !== 407)
    return new NetworkError('proxy-failed', `${name} refused a tunnel with HTTP status ${statusCode}`);
  if (!/\bbasic\b/i.test(headers['proxy-authenticate'] ?? 'basic'))
    return new NetworkError(
      'unsupported-network-setting',
      `${name} does not offer Basic authentication, which the agent needs`,
    );
  // Like a server's refusal, it is not tried again unasked, which might lock the account.
  const advice = 'put them in its URL in http.proxy, then run "git dht prefetch"';
  return new NetworkError(
    'proxy-authentication-failed',
    `${name} needs credentials, and has accepted none; ${advice}`,
  );
}
