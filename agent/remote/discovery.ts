// Finds out over smart HTTP whether a URL is a cluster, and turns a server's refusals into errors.
import { HttpClient, UNTRUSTED_AUTHORITY, type HttpResponse } from '../../platform/http/client.ts';
import { rateLimitWaitMs } from '../../platform/http/rate-limit.ts';
import { isSmartResponse, readExplanation, SmartHttpClient } from '../../platform/http/smart-http.ts';
import { ByteReader } from '../../shared/bytes.ts';
import { DhtError, hasCode, hasReason, type Reason } from '../../shared/errors.ts';
import { withoutCredentials } from '../../shared/protocol/git-url.ts';
import { readPacket } from '../../shared/protocol/pkt-line.ts';
import { CAPABILITY } from '../../shared/protocol/v2.ts';
import { storedCredentials, type Credential } from '../credentials/authorization.ts';
import { readNetwork, safeOnNetwork, type Network } from '../network/settings.ts';
import { isRegionFailure } from './region-choice.ts';

export const CONNECT_TIMEOUT_MS = 20_000;
const MAX_CAPABILITY_LINES = 100;
/** The failures to connect that keep their reason, and with it their code, when they are wrapped. */
const KEPT_REASONS: Reason[] = [
  'timed-out',
  'proxy-failed',
  'proxy-authentication-failed',
  'invalid-network-setting',
  'unsupported-network-setting',
];

export interface Endpoint {
  url: string;
  headers: Record<string, string>;
  /** The server knows no such repository, and so has not said whether it is a cluster. */
  missing: boolean;
  network: Network;
  /** How long it may take to open, if not CONNECT_TIMEOUT_MS. */
  timeoutMs?: number;
  /** Holds the connection to use, in place of a new one. */
  connection?: Pick<HttpClient, 'agent' | 'close'>;
}

/** Asks the smart HTTP server at `start` whether it is a cluster. Fails with UNSUPPORTED if it is not. */
export async function discover(
  start: URL,
  gitDir: string | undefined,
  network: Network,
  signal: AbortSignal,
  credentials = storedCredentials,
): Promise<Endpoint> {
  const client = discoveryClient(start, network, signal);
  let untried: AsyncIterator<Credential, void> | undefined;
  let credential: Credential | void = undefined;
  for (;;) {
    const target = client.url;
    const url = withoutCredentials(target);
    const headers = { ...(credential && { authorization: credential.authorization }) };
    const response = await requestAdvertisement(client, { ...headers, ...network.headers });
    try {
      const status = response.statusCode;
      if (status === 200 || status === 404) await credential?.approve?.();
      if (status === 200) await checkCapability(url, response);
      if (status === 200 || status === 404) return { url, headers, network, missing: status === 404 };
      // A region that is cut off still names the other regions' nodes, and reports its health.
      if (status === 503 && isRegionFailure({ reason: response.headers['git-dht-reason'] }))
        return { url, headers, network, missing: false };
      if (status === 401) {
        untried ??= safeOnNetwork(credentials(target, gitDir, signal), target, network);
        credential = (await untried.next()).value;
        if (credential) continue;
      }
      if (!client.followRedirect(response)) throw await readRefusal(url, response);
      // Credentials do not follow a redirect to another origin.
      const sameOrigin = client.url.origin === target.origin;
      const { username = '', password = '' } = sameOrigin ? target : {};
      Object.assign(client.url, { username, password });
      if (sameOrigin) continue;
      untried = credential = undefined;
      const kept = Object.entries(network.headers).filter(([name]) => !/^(authorization|cookie)$/.test(name));
      network = { ...network, headers: Object.fromEntries(kept) };
    } finally {
      client.close();
    }
  }
}

/** Whether the server at `target` says that it is a cluster. No credential helper is asked for it. */
export async function isCluster(target: URL, signal: AbortSignal, gitDir?: string): Promise<boolean> {
  let client: SmartHttpClient | undefined;
  try {
    const network = await readNetwork(target, signal, gitDir);
    client = discoveryClient(target, network, signal);
    const response = await requestAdvertisement(client, network.headers);
    if (response.statusCode === 401)
      return /realm="git.dht"/i.test(response.headers['www-authenticate'] ?? '');
    await checkCapability(withoutCredentials(target), response);
    return true;
  } catch {
    return false;
  } finally {
    client?.close();
  }
}

/**
 * The URL of the cluster that `url` leads into. A proxy may serve a cluster under a path, and then only a node's
 * own route tells which part of `url` that is. The longest path is tried first, so no other application is asked.
 */
export async function findClusterRoot(url: URL, signal: AbortSignal, gitDir?: string): Promise<URL> {
  if (url.protocol === 'ssh:') return new URL('/', url);
  const network = await readNetwork(url, signal, gitDir);
  const options = { headers: network.headers, timeoutMs: CONNECT_TIMEOUT_MS, signal, forward: true };
  for (const parts = url.pathname.split('/').filter(Boolean); parts.length > 0; parts.pop()) {
    const client = new HttpClient(network, url);
    const root = `/${parts.join('/')}/`;
    try {
      const response = await client.request(`${root}-/live`, options);
      if (response.statusCode === 200 && (await readExplanation(response)) === 'ok')
        return new URL(root, url);
    } catch {
      // The connection that follows says what is wrong, or reaches another node.
      break;
    } finally {
      client.close();
    }
  }
  return new URL('/', url);
}

function discoveryClient(url: URL, network: Network, signal: AbortSignal): SmartHttpClient {
  return new SmartHttpClient(network, url, { timeoutMs: CONNECT_TIMEOUT_MS, signal, forward: true });
}

function requestAdvertisement(client: SmartHttpClient, headers: Endpoint['headers']): Promise<HttpResponse> {
  return client
    .advertisement({ ...headers, 'git-protocol': 'version=2', connection: 'close' })
    .catch((error: unknown) => Promise.reject(unreachable(withoutCredentials(client.url), error)));
}

async function checkCapability(url: string, response: HttpResponse): Promise<void> {
  // A captive portal answers like this too, so the code is one that the agent retries.
  const advice = 'check the URL and the network';
  if (!isSmartResponse(response, 'advertisement'))
    throw new DhtError('not-a-git-server', `${url} does not answer as a Git server`, { url, advice });
  const versions = await advertisedVersions(new ByteReader(response)).catch((error: unknown) => {
    throw hasCode(error, 'INVALID')
      ? new DhtError('not-a-git-server', `${url} sent a damaged answer`, { url })
      : unreachable(url, error);
  });
  if (!versions)
    throw new DhtError('not-a-cluster', `${url} is a Git server, but not a Git DHT cluster`, { url });
  if (!versions.includes('1'))
    throw new DhtError('unsupported-version', `${url} needs a newer Git DHT`, { url, advice: 'upgrade' });
}

/** The versions of our own protocol that the server lists among its capabilities, or undefined if it lists none. */
export async function advertisedVersions(input: ByteReader): Promise<string[] | undefined> {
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

/** The error for a response that refuses a request, with the reason and explanation that a node puts in it. */
export async function readRefusal(
  url: string,
  response: HttpResponse,
  status = response.statusCode ?? 0,
): Promise<DhtError> {
  const explanation = await readExplanation(response);
  const waitMs = rateLimitWaitMs(status, response.headers, explanation);
  if (waitMs !== undefined) return rateLimited(url, waitMs, explanation);
  const error = refusal(url, status, explanation);
  // The status decides the code, since a node of the first release sends no reason. Every 401 has the same remedy.
  const stated = new DhtError(response.headers['git-dht-reason'] as Reason, '');
  if (stated.reason && stated.code === error.code && status !== 401) error.reason = stated.reason;
  return error;
}

export function rateLimited(url: string, retryAfterMs: number, explanation: string): DhtError {
  const message = `${url} limits the rate of requests${explanation && ` (${explanation})`}; the agent waits as it asks`;
  return new DhtError('rate-limited', message, { url, retryAfterMs });
}

/** The error for an HTTP status with which the server at `url` refused a request. */
export function refusal(url: string, status: number, explanation = ''): DhtError {
  const data = { url, status };
  const detail = explanation && `: ${explanation}`;
  if (status === 401) {
    const advice = 'store valid credentials with a Git credential helper, then run "git dht prefetch"';
    return new DhtError('authentication-failed', `authentication failed for ${url}`, { ...data, advice });
  }
  if (status === 403) {
    const advice = detail ? undefined : 'check your credentials and the URL';
    return new DhtError('access-denied', `${url} denies access${detail}`, { ...data, advice });
  }
  if (status === 404) return new DhtError('repository-not-found', `there is no repository at ${url}`, data);
  if (status === 400 && detail) return new DhtError('request-refused', url + detail, data);
  return new DhtError('unreachable', `${url} answered with HTTP status ${status}${detail}`, data);
}

/** Wraps the failure of a connection. Its code is UNAVAILABLE, unless the user's network settings are the cause. */
export function unreachable(url: string, error: unknown): DhtError {
  const { message, code = '' } = error as NodeJS.ErrnoException;
  const advice = UNTRUSTED_AUTHORITY.test(code) && "name its authority's certificate in http.sslCAInfo";
  const detail = `${message || code}${advice ? `; ${advice}` : ''}`;
  const kept = KEPT_REASONS.find((each) => hasReason(error, each));
  const reason = kept ?? (advice || /CERT|ERR_(TLS|SSL)/.test(code) ? 'tls-failed' : 'unreachable');
  const data = { ...(kept && (error as DhtError).data), url, detail, ...(advice && { advice }) };
  return Object.assign(new DhtError(reason, `cannot reach ${url}: ${detail}`, { cause: error }), { data });
}
