// The one way in which a node sends a request to an endpoint that a user has named, for webhooks and push checks.
import { LRUCache } from 'lru-cache';
import { createHmac } from 'node:crypto';
import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import {
  HttpClient,
  timedOut,
  UNTRUSTED_AUTHORITY,
  type HttpResponse,
  type NetworkSettings,
} from '../../platform/http/client.ts';
import { basicAuthorization, environmentProxy, hostOf } from '../../platform/http/proxy.ts';
import { abortable, LinkedController } from '../../shared/async/signals.ts';
import { printable } from '../../shared/bytes.ts';
import { DhtError, hasCode, hasReason } from '../../shared/errors.ts';
import { isListedName, refusedKind, type HookHost } from './hook-hosts.ts';

const MAX_URL_LENGTH = 2000;
const MAX_IDLE_CONNECTIONS = 256;
const CHECK_TIMEOUT_MS = 5000;

export interface EndpointRequest {
  body: Buffer;
  /** With names in lower case. The content type is JSON unless they say otherwise. */
  headers?: Record<string, string>;
  /** The limit on the whole exchange, from resolving the name to the end of the answer. */
  timeoutMs: number;
  maxAnswerBytes: number;
  signal?: AbortSignal;
}

export interface EndpointAnswer {
  status: number;
  headers: HttpResponse['headers'];
  /** At most `maxAnswerBytes`. It is the endpoint's text, and must be escaped before it is shown. */
  body: Buffer;
  isTruncated: boolean;
}

/** What a test replaces. By default the system resolves names, and the environment names the proxy. */
export interface EndpointNetwork extends Partial<Pick<NetworkSettings, 'proxyFor' | 'serverTls'>> {
  resolve?: (name: string) => Promise<LookupAddress[]>;
}

/** The error does not repeat `text`, which may hold a password or a token. */
export function parseEndpoint(text: string): URL {
  const isWellFormed = /^https?:\/\/[^/\s\p{Cc}][^\s\p{Cc}]*$/iu.test(text) && URL.canParse(text);
  const url = isWellFormed ? new URL(text) : undefined;
  if (!url || url.port === '0' || url.href.length > MAX_URL_LENGTH || url.href.includes('#')) {
    const form = `an http:// or https:// URL of at most ${MAX_URL_LENGTH} characters, without spaces or "#"`;
    throw new DhtError('invalid-endpoint', `an endpoint must be ${form}`, {
      advice: 'write it like https://ci.example.com/hook',
    });
  }
  return url;
}

/** An endpoint as its administrator may see it: without the user, the password and the query, which may be secret. */
export function shownEndpoint({ origin, pathname, search }: URL): string {
  return origin + pathname + (search && '?...');
}

/** The headers with which GitHub signs a body. */
export function signatureHeaders(secret: string, body: Buffer): Record<string, string> {
  const sign = (hash: string): string => `${hash}=${createHmac(hash, secret).update(body).digest('hex')}`;
  return { 'x-hub-signature-256': sign('sha256'), 'x-hub-signature': sign('sha1') };
}

/**
 * Posts to endpoints, and dials only public addresses and those that `hosts` lists. It needs no closing: an idle
 * connection ends by itself after a few seconds. Its errors name only an endpoint's origin, since a path may be secret too.
 */
export class EndpointClient {
  /** By origin. A client has one request at a time, because a failure closes all of its connections. */
  private readonly idle = new LRUCache<string, HttpClient>({ max: MAX_IDLE_CONNECTIONS });
  private readonly resolving = new Map<string, Promise<LookupAddress[]>>();

  constructor(
    private readonly hosts: readonly HookHost[] = [],
    private readonly network: EndpointNetwork = {},
  ) {}

  /**
   * Throws `endpoint-not-allowed` if `post` would do so now, so that a user learns of it on adding the endpoint. It sends
   * nothing, and accepts a name that does not resolve yet.
   */
  async check(url: URL): Promise<void> {
    if (isListedName(this.hosts, hostOf(url))) return;
    await abortable(this.allowedAddresses(url), AbortSignal.timeout(CHECK_TIMEOUT_MS)).catch(
      (error: unknown) => {
        if (hasReason(error, 'endpoint-not-allowed')) throw error;
      },
    );
  }

  /**
   * Resolves to an answer of any status, and follows no redirect. A user and password in `url` are sent by Basic
   * authentication. It throws `endpoint-not-allowed`, `endpoint-failed` or the reason of `signal`. If the endpoint has
   * just closed an idle connection the request is sent again, so it may arrive twice.
   */
  async post(url: URL, request: EndpointRequest): Promise<EndpointAnswer> {
    const stop = new LinkedController(request.signal);
    const timer = setTimeout(() => stop.abort(timedOut(request.timeoutMs)), request.timeoutMs);
    try {
      // A socket looks up only names.
      if (isIP(hostOf(url))) await this.allowedAddresses(url);
      return await this.exchange(url, { ...request, signal: stop.signal });
    } catch (error) {
      request.signal?.throwIfAborted();
      throw hasReason(error, 'endpoint-not-allowed')
        ? error
        : endpointFailure(url, stop.signal.reason ?? error);
    } finally {
      clearTimeout(timer);
      stop.unlink();
    }
  }

  private async exchange(url: URL, request: EndpointRequest): Promise<EndpointAnswer> {
    const authorization = basicAuthorization(url);
    const headers = {
      'content-type': 'application/json',
      ...(authorization && { authorization }),
      ...request.headers,
    };
    const reused = this.idle.get(url.origin);
    this.idle.delete(url.origin);
    const client = reused ?? new HttpClient(this.settingsFor(url), url);
    const send = (): Promise<HttpResponse> =>
      client.request(url.pathname + url.search, { ...request, headers });
    const response = await send().catch((error: unknown) => {
      if (reused && (hasCode(error, 'ECONNRESET') || hasCode(error, 'EPIPE'))) return send();
      throw error;
    });
    const pieces: Buffer[] = [];
    let length = 0;
    for await (const piece of response as AsyncIterable<Buffer>) {
      pieces.push(piece);
      if ((length += piece.length) > request.maxAnswerBytes) break;
    }
    const isTruncated = length > request.maxAnswerBytes;
    if (isTruncated || this.idle.has(url.origin)) client.close();
    else this.idle.set(url.origin, client);
    const body = Buffer.concat(pieces, Math.min(length, request.maxAnswerBytes));
    return { status: response.statusCode ?? 0, headers: response.headers, body, isTruncated };
  }

  /** Each connection resolves the name once and dials what was checked, so a name that changes gains nothing. */
  private settingsFor(url: URL): NetworkSettings {
    const { proxyFor = environmentProxy, serverTls } = this.network;
    return {
      proxyFor,
      serverTls,
      lookup: (_name, { all }, done) =>
        void this.allowedAddresses(url).then(
          (found) => (all ? done(null, found) : done(null, found[0].address, found[0].family)),
          (error: Error) => done(error, []),
        ),
      // A proxy would resolve the name anew, so it is given the checked address, unless the operator trusts the name.
      tunnelHost: async () => {
        if (isListedName(this.hosts, hostOf(url))) return hostOf(url);
        const found = await this.allowedAddresses(url);
        return (found.find(({ family }) => family === 4) ?? found[0]).address;
      },
    };
  }

  /** Node resolves only two names at a time, so the requests to a name whose servers are silent share one lookup. */
  private resolve(name: string): Promise<LookupAddress[]> {
    const { resolve = () => lookup(name, { all: true }) } = this.network;
    const found = this.resolving.get(name) ?? resolve(name).finally(() => this.resolving.delete(name));
    this.resolving.set(name, found);
    return found;
  }

  private async allowedAddresses(url: URL): Promise<LookupAddress[]> {
    const host = hostOf(url);
    const found = isIP(host) ? [{ address: host, family: isIP(host) }] : await this.resolve(host);
    if (found.length === 0) throw new Error('its name has no address');
    if (isListedName(this.hosts, host)) return found;
    const allowed = found.filter(({ address }) => !refusedKind(this.hosts, address));
    if (allowed.length > 0) return allowed;
    const kind = refusedKind(this.hosts, found[0].address);
    throw new DhtError(
      'endpoint-not-allowed',
      `hooks may not call ${url.origin}, which has a ${kind} address`,
      {
        url: url.origin,
        advice: `the node's operator can allow it with "serve --hook-hosts ${host}"`,
      },
    );
  }
}

function endpointFailure({ origin }: URL, error: unknown): DhtError {
  const { code = '', message = '' } = error as NodeJS.ErrnoException;
  const details = { url: origin, cause: error };
  if (hasReason(error, 'timed-out')) return new DhtError('endpoint-failed', `${origin} ${message}`, details);
  const isUntrusted = UNTRUSTED_AUTHORITY.test(code);
  const advice = isUntrusted
    ? "the node's operator can trust its certificate authority with NODE_EXTRA_CA_CERTS"
    : undefined;
  // A failure of each of several addresses has a code and no message.
  const cause = code === 'EPROTO' ? 'it does not speak TLS' : printable(message.trim().slice(0, 300) || code);
  return new DhtError('endpoint-failed', `the request to ${origin} failed: ${cause}`, { ...details, advice });
}
