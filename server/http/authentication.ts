// Finds the caller of an HTTP request or a WebSocket upgrade, and keeps web pages out.
import type { IncomingMessage } from 'node:http';
import { isLoopback } from '../../platform/http/loopback.ts';
import { printable } from '../../shared/bytes.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import type { ReadThroughCache } from '../cache/cache.ts';
import { HostCredentials } from '../host/credentials.ts';
import type { HostGit } from '../host/git.ts';
import { repositoryName } from '../repository/name-index.ts';
import type { Authenticator } from '../service/access/authenticator.ts';
import { Caller, HOST_USER } from '../service/access/caller.ts';
import type { AuditLog } from '../service/audit-log.ts';
import type { Forwarding } from '../service/forwarding.ts';
import type { Quotas } from '../service/quotas.ts';
import type { RequestInfo } from '../service/request-context.ts';

/** Who has sent a request, and for which repository. The name is `*` if the request is for none. */
export interface Peer extends Omit<RequestInfo, 'operation'> {
  /** Set if a mirror's host decides in place of a token. A stranger to that host is told only this. */
  tokenFailure?: DhtError;
}

interface Dependencies {
  tokens: Authenticator;
  cache: ReadThroughCache;
  git: HostGit;
  forwarding: Forwarding;
  quotas: Quotas;
  audit: AuditLog;
  /** The node listens beyond loopback. Without tokens, it then serves only the cache. */
  isExposed: boolean;
}

export class HttpAuthentication {
  constructor(private readonly dependencies: Dependencies) {}

  /**
   * `path` is that of the repository. With `isForwarded`, the request is one that a mirror passes on to its host.
   * `known` is the caller, if another region has authenticated it.
   */
  async identify(
    request: IncomingMessage,
    path?: string,
    isForwarded = false,
    known?: Caller,
  ): Promise<Peer> {
    const { tokens, cache, forwarding, quotas, audit } = this.dependencies;
    const { headers, socket } = request;
    quotas.checkConnection(socket);
    const presented = presentedCredentials(request);
    const forHost = async (isOwn = false): Promise<HostCredentials> =>
      new HostCredentials(
        presented && (headers.authorization ?? ''),
        isOwn || (await tokens.holdsOwnToken(presented)),
      );
    const address = socket.remoteAddress;
    try {
      refuseWebPages(request);
      if (path !== undefined && cache.covers(path)) return this.userOfCache(request, path, await forHost());
      const caller = known ?? (await tokens.authenticate(presented));
      this.refuseIfOnlyCache();
      if (!caller.token) refuseForeignHost(request);
      // What has admitted the caller goes to no host, even if it has been revoked since.
      const credentials = await forHost(caller.token !== undefined);
      return { caller, credentials, address, name: path === undefined ? '*' : repositoryName(path) };
    } catch (error) {
      const mayBeForHost = isForwarded && path !== undefined && hasReason(error, 'token-invalid');
      const credentials = mayBeForHost ? await forHost() : HostCredentials.NONE;
      if (mayBeForHost && !credentials.isAnonymous) {
        const name = repositoryName(path);
        const host = await forwarding.hostInPlaceOfToken(name, credentials);
        if (host) return { caller: HOST_USER, host, address, name, tokenFailure: DhtError.from(error) };
      }
      // git always tries without credentials first, which is not worth recording.
      if (headers.authorization && !hasReason(error, 'invalid-repository-name'))
        audit.recordFailedAuthentication(address, DhtError.from(error));
      throw error;
    }
  }

  /** An agent sends its credentials only after a 401, so the host is asked now. Its other answers are left to the calls. */
  async identifyUpgrade(request: IncomingMessage, path: string | undefined): Promise<Peer> {
    const peer = await this.identify(request, path);
    if (!peer.host) return peer;
    await this.dependencies.git.checkWants(peer.host, []).catch((error: unknown) => {
      if (hasReason(error, 'authentication-failed')) throw error;
    });
    return peer;
  }

  /** A webhook proves a secret of its own, which the service checks. */
  identifyWebhook(request: IncomingMessage, path: string): Peer {
    if (this.dependencies.cache.covers(path)) return this.userOfCache(request, path, HostCredentials.NONE);
    this.refuseIfOnlyCache();
    return { caller: new Caller(), address: request.socket.remoteAddress, name: repositoryName(path) };
  }

  private userOfCache(
    { headers, socket }: IncomingMessage,
    path: string,
    credentials: HostCredentials,
  ): Peer {
    // The cache answers to any host name, so a page that has pointed its own at this node has the node's origin.
    if (headers.origin !== undefined) throw webPageRefusal();
    const host = this.dependencies.cache.targetOf(path, credentials);
    return {
      caller: HOST_USER,
      host,
      address: socket.remoteAddress,
      name: path.replace(/^\/|(\.git)?\/?$/g, ''),
    };
  }

  private refuseIfOnlyCache(): void {
    const { tokens, cache, isExposed } = this.dependencies;
    if (!isExposed || tokens.needsTokens) return;
    const prefixes = cache.settings.upstreams.map(({ name }) => `/${name}/`).join(', ');
    const advice = 'for anything else, its operator must run "git-dht-node token create"';
    throw new DhtError('tokens-required', `this node serves only the repositories below ${prefixes}`, {
      advice,
    });
  }
}

/** The user name and password of basic credentials, or the value of any other Authorization header. */
export function presentedCredentials({ headers: { authorization = '' } }: IncomingMessage): string {
  const basic = /^Basic +(\S+)$/i.exec(authorization)?.[1];
  // Some clients send an empty user name and password when they have none.
  return basic ? Buffer.from(basic, 'base64').toString().replace(/^:$/, '') : authorization;
}

function webPageRefusal(): DhtError {
  return new DhtError('origin-not-allowed', 'this node does not answer web pages; use git or git dht');
}

/** Prevents cross-site request forgery: a browser sends a page's request anywhere, but names the page's origin. */
function refuseWebPages({ headers }: IncomingMessage): void {
  const { host, origin, 'sec-fetch-site': site = 'none' } = headers;
  const foreign = origin !== undefined && origin !== `http://${host}` && origin !== `https://${host}`;
  if (foreign || (site !== 'none' && site !== 'same-origin')) throw webPageRefusal();
}

/** Prevents DNS rebinding on a node without tokens: a page that points its host name at loopback still sends that name. */
function refuseForeignHost({ headers: { host = '' } }: IncomingMessage): void {
  const [, bracketed, plain] = /^(?:\[([^\]]*)\]|([^:]*))(?::\d+)?$/.exec(host) ?? [];
  if (isLoopback(bracketed ?? plain ?? '')) return;
  const data = { host: printable(host) };
  const message = `this node does not answer to "${data.host}"; use localhost or 127.0.0.1`;
  throw new DhtError('origin-not-allowed', message, data);
}
