import { once } from 'node:events';
import http, { type IncomingMessage } from 'node:http';
import https from 'node:https';
import { HttpsProxyAgent } from 'https-proxy-agent';
import { getProxyForUrl } from 'proxy-from-env';
import { ByteReader } from '../../shared/byte-reader.ts';
import { DhtError } from '../../shared/errors.ts';
import { readSection } from '../../shared/protocol/pkt-line.ts';
import { VERSION } from '../../shared/version.ts';
import { SILENCE_MS, type Line } from './line.ts';

const ADVERTISEMENT = '/info/refs?service=git-upload-pack';
const MAX_REDIRECTS = 5;

export interface HttpUpstream {
  url: string;
  authorization: string;
}

export interface HttpRequest {
  headers?: Record<string, string>;
  body?: Buffer;
  signal: AbortSignal;
}

/** Credentials go only to the upstream's own origin. */
export async function send(
  upstream: HttpUpstream,
  url: string,
  { headers, body, signal }: HttpRequest,
): Promise<IncomingMessage> {
  signal.throwIfAborted();
  const { authorization } = upstream;
  const isOwn = new URL(url).origin === new URL(upstream.url).origin;
  const proxy = getProxyForUrl(url);
  const request = (url.startsWith('https:') ? https : http).request(url, {
    method: body ? 'POST' : 'GET',
    headers: {
      ...headers,
      'user-agent': `git/2 git-dht/${VERSION}`,
      ...(isOwn && authorization && { authorization }),
    },
    agent: proxy ? new HttpsProxyAgent(proxy) : undefined,
    timeout: SILENCE_MS,
  });
  // Node's own `signal` option can raise an error on a socket that it has just put back in its pool.
  const abort = (): void => void request.destroy();
  signal.addEventListener('abort', abort);
  request.once('close', () => signal.removeEventListener('abort', abort));
  request.on('timeout', () => request.destroy(new Error('it has fallen silent')));
  // After the response has begun, its stream reports the error.
  request.on('error', () => {});
  const [response] = (await once(request.end(body), 'response')) as [IncomingMessage];
  return response;
}

/** Follows redirects of the first request, as git does, unless they give up TLS. */
export async function openHttp(upstream: HttpUpstream, signal: AbortSignal): Promise<Line> {
  let url = upstream.url + ADVERTISEMENT;
  let response = await send(upstream, url, { signal });
  for (let count = 0; response.headers.location && count < MAX_REDIRECTS; count++) {
    response.destroy();
    const next = new URL(response.headers.location, url);
    if (![new URL(url).protocol, 'https:'].includes(next.protocol) || !next.href.endsWith(ADVERTISEMENT))
      throw new DhtError(
        'upstream-unavailable',
        'it redirects to something that is not the repository; check its URL',
      );
    response = await send(upstream, (url = next.href), { signal });
  }
  const advertisement = bodyOf(response, 'advertisement');
  await readSection(advertisement);
  return {
    advertisement,
    async request(body) {
      const headers = { 'content-type': 'application/x-git-upload-pack-request' };
      const target = `${url.slice(0, -ADVERTISEMENT.length)}/git-upload-pack`;
      return bodyOf(await send(upstream, target, { headers, body, signal }), 'result');
    },
    complaint: () => Promise.resolve(''),
  };
}

function bodyOf(response: IncomingMessage, kind: string): ByteReader {
  const { statusCode: status, headers } = response;
  if (status === 200 && headers['content-type']?.startsWith(`application/x-git-upload-pack-${kind}`))
    return new ByteReader(response);
  response.destroy();
  const again = 'run "git dht repo mirror" with the right URL and credentials';
  if (status === 401 || status === 403)
    throw new DhtError('upstream-unavailable', `it refuses the credentials, or needs some; ${again}`);
  if (status === 404) throw new DhtError('upstream-unavailable', `it has no such repository; ${again}`);
  throw new DhtError(
    'upstream-unavailable',
    status === 200 ? 'it does not answer as a Git server' : `it answers with HTTP status ${status}`,
  );
}
