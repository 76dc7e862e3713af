import type { IncomingMessage } from 'node:http';
import { ByteReader } from '../../shared/byte-reader.ts';
import { printable } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { readPacket } from '../../shared/protocol/pkt-line.ts';
import { VERSION } from '../../shared/version.ts';
import { CAPABILITY } from '../../shared/rpc/messages.ts';
import { Line } from '../network/dial.ts';
import { NetworkError } from '../network/network-error.ts';
import { readNetwork, type Network } from '../network/settings.ts';
import { withoutCredentials } from '../../shared/protocol/repository-url.ts';
import { findAuthorization } from '../credentials/authorization.ts';

export const CONNECT_TIMEOUT_MS = 20_000;
export const USER_AGENT = `git/2 git-dht/${VERSION}`;
const MAX_REDIRECTS = 5;
const MAX_REASON_BYTES = 500;
const REASON_TIMEOUT_MS = 2000;
const MAX_CAPABILITY_LINES = 100;
const UNTRUSTED = /SELF_SIGNED|UNABLE_TO_(GET_ISSUER|VERIFY_LEAF)/;

/** Where to open the WebSocket, and with which headers. */
export interface Endpoint {
  url: string;
  headers: Record<string, string>;
  /** The server knows no such repository, and so has not said whether it is a cluster. */
  missing: boolean;
  network: Network;
  /** Holds the connection to use, in place of a new one. */
  line?: Line;
}

/** The first line of an answer in plain text, in which a node says what is wrong. It consumes the answer. */
export async function statedReason(response: IncomingMessage): Promise<string> {
  if (!response.headers['content-type']?.startsWith('text/plain')) return '';
  const body = new ByteReader(response);
  const timer = setTimeout(() => response.destroy(), REASON_TIMEOUT_MS);
  await body.fill(MAX_REASON_BYTES).catch(() => {});
  clearTimeout(timer);
  return printable(body.buffered.toString('utf8', 0, MAX_REASON_BYTES).trim().split(/\r?\n/, 1)[0]);
}

/** Why a server at `url` turned a request away. */
export function refusal(url: string, status: number | undefined, reason = ''): DhtError {
  if (status === 401) {
    const advice = 'store valid ones with a Git credential helper, then run "git dht prefetch"';
    return new DhtError(
      'authentication-failed',
      `${url} needs credentials, and has accepted none; ${advice}`,
    );
  }
  if (status === 403)
    return new DhtError(
      'access-denied',
      `${url} denies access${reason ? `: ${reason}` : '; check your credentials and the URL'}`,
    );
  if (status === 404) return new DhtError('repository-not-found', `there is no repository at ${url}`);
  if (status === 400 && reason) return new DhtError('request-refused', `${url}: ${reason}`);
  return new DhtError('unreachable', `${url} answered with HTTP status ${status}${reason && `: ${reason}`}`);
}

export function unreachable(url: string, error: unknown): DhtError {
  const { message, code } = error as NodeJS.ErrnoException;
  const advice = UNTRUSTED.test(code ?? '') ? "; name its authority's certificate in http.sslCAInfo" : '';
  const kind = error instanceof NetworkError ? error.code : 'UNAVAILABLE';
  return new DhtError(kind, `cannot reach ${url}: ${message || code}${advice}`, { cause: error });
}

/** Asks the smart HTTP server at `start` whether it is a cluster. Fails with UNSUPPORTED if it is not. */
export async function discover(
  start: URL,
  gitDir: string | undefined,
  network: Network,
  signal: AbortSignal,
): Promise<Endpoint> {
  let target = start;
  let authorization: string | undefined;
  for (let redirects = 0; ;) {
    const url = withoutCredentials(target);
    const headers = { 'user-agent': USER_AGENT, ...(authorization && { authorization }) };
    const response = await requestAdvertisement(url, headers, network, signal);
    try {
      const { statusCode: status = 0, headers: answer } = response;
      if (status === 200) await checkCapability(url, response);
      if (status === 200 || status === 404) return { url, headers, network, missing: status === 404 };
      if (status === 401 && !authorization) {
        authorization = await findAuthorization(target, gitDir, signal);
        if (authorization) continue;
      }
      const next =
        status >= 300 && status < 400 && redirects++ < MAX_REDIRECTS && redirection(target, answer.location);
      if (!next) throw refusal(url, status, await statedReason(response));
      if (next.origin === target.origin)
        Object.assign(next, { username: target.username, password: target.password });
      else {
        authorization = undefined;
        const open = Object.entries(network.headers).filter(
          ([name]) => !/^(authorization|cookie)$/.test(name),
        );
        network = { ...network, headers: Object.fromEntries(open) };
      }
      target = next;
    } finally {
      response.destroy();
    }
  }
}

/** Whether the server at `target` says that it is a cluster. No credential helper is asked for it. */
export async function isCluster(target: URL, signal: AbortSignal, gitDir?: string): Promise<boolean> {
  const url = withoutCredentials(target);
  let response: IncomingMessage | undefined;
  try {
    const network = await readNetwork(target, gitDir, signal);
    response = await requestAdvertisement(url, { 'user-agent': USER_AGENT }, network, signal);
    if (response.statusCode === 401)
      return /realm="git.dht"/i.test(response.headers['www-authenticate'] ?? '');
    await checkCapability(url, response);
    return true;
  } catch {
    return false;
  } finally {
    response?.destroy();
  }
}

/** The repository that a redirect leads to, unless it leads elsewhere or gives up TLS. */
function redirection(from: URL, location = ''): URL | undefined {
  const base = `${withoutCredentials(from)}/info/refs`;
  if (!location || !URL.canParse(location, base)) return undefined;
  const to = new URL(location, base);
  if (!to.pathname.endsWith('/info/refs') || ![from.protocol, 'https:'].includes(to.protocol))
    return undefined;
  return new URL(to.origin + to.pathname.slice(0, -'/info/refs'.length));
}

/** Destroying the answer closes its connection. */
async function requestAdvertisement(
  url: string,
  headers: Endpoint['headers'],
  network: Network,
  signal: AbortSignal,
): Promise<IncomingMessage> {
  const target = new URL(`${url.replace(/\/$/, '')}/info/refs?service=git-upload-pack`);
  const line = new Line(network, target);
  try {
    const response = await line.get(target.pathname + target.search, {
      headers: { ...headers, ...network.headers, 'git-protocol': 'version=2', connection: 'close' },
      timeoutMs: CONNECT_TIMEOUT_MS,
      signal,
      only: true,
    });
    response.setTimeout(CONNECT_TIMEOUT_MS, () => response.destroy(new Error('it does not answer')));
    return response.on('close', () => line.close());
  } catch (error) {
    throw unreachable(url, error);
  }
}

async function checkCapability(url: string, response: IncomingMessage): Promise<void> {
  // A captive portal answers like this too, so it is no final verdict.
  if (!response.headers['content-type']?.startsWith('application/x-git-upload-pack-advertisement'))
    throw new DhtError(
      'not-a-git-server',
      `${url} does not answer as a Git server; check the URL and the network`,
    );
  const versions = await advertisedVersions(response).catch((error: unknown) => {
    throw hasCode(error, 'INVALID')
      ? new DhtError('not-a-git-server', `${url} sent a damaged answer`)
      : unreachable(url, error);
  });
  if (!versions) throw new DhtError('not-a-cluster', `${url} is a Git server, but not a Git DHT cluster`);
  if (!versions.includes('1'))
    throw new DhtError('unsupported-version', `${url} needs a newer Git DHT; upgrade`);
}

async function advertisedVersions(response: IncomingMessage): Promise<string[] | undefined> {
  const input = new ByteReader(response);
  for (let lines = 0; lines < MAX_CAPABILITY_LINES; lines++) {
    const line = await readPacket(input);
    if (line === undefined) break;
    if (typeof line !== 'string') continue;
    // Version 2 gives each capability a line. Version 0 lists them after the first ref.
    const found = line.split(/[\0 ]/).find((word) => word.startsWith(`${CAPABILITY}=`));
    if (found) return found.slice(CAPABILITY.length + 1).split(',');
  }
  return undefined;
}
