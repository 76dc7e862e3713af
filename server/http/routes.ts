import type { IncomingMessage, ServerResponse } from 'node:http';
import { finished } from 'node:stream/promises';
import OPENAPI from '../../docs/openapi.json';
import { DhtError, hasReason } from '../../shared/errors.ts';
import { IDENTITY_ROUTE } from '../../shared/identity/proof.ts';
import { FLUSH } from '../../shared/protocol/pkt-line.ts';
import type { ReadResources } from '../browse/read.ts';
import { isCached } from '../cache/cache.ts';
import type { Hint } from '../regions/records.ts';
import { FORWARDED, type Operation } from '../service/access/grants.ts';
import type { Administration } from '../service/administration.ts';
import type { CachedCalls } from '../service/cache/agents.ts';
import type { Dispatcher } from '../service/dispatcher.ts';
import { GitStream, type GitService } from '../service/git-stream.ts';
import type { Health } from '../service/health.ts';
import type { Metrics } from '../service/metrics.ts';
import type { ForwardedInfo } from '../service/regions/forwarder.ts';
import type { RequestContext, RequestInfo } from '../service/request-context.ts';
import { uploadArchive } from '../service/upload-archive.ts';
import { QUERIES } from './api-query.ts';
import { API_PATH, apiRoutes, JSON_TYPE } from './api-routes.ts';
import type { HttpAuthentication } from './authentication.ts';
import { forwardRequest, forwardStranger, receiveRequests, type Regions } from './forwarding.ts';
import { LFS_PATH, lfsRoutes, type LfsServices } from './lfs-routes.ts';
import { refusal } from './refusal.ts';
import { requestBody, type Route } from './route.ts';

/** Any URL below the read API's path, even one that has no route. A repository's name may end in that path too. */
const API_URL = new RegExp(`^[^?]*${API_PATH}(?:/(?!git-|webhook)[^/?]*/?)?(?:\\?|$)`);

/** The services that have a route. */
interface RoutedServices {
  uploadPack: GitService;
  receivePack: GitService;
  lfs: LfsServices;
  reads: ReadResources;
  cached: CachedCalls;
  admin: Administration;
  health: Health;
  metrics: Metrics;
  /** Signs a challenge of the route `/-/identity`. */
  prove(challenge: string): Uint8Array;
  /** Only a node of a federation has these. */
  regions?: Regions;
}

/** Serves Git's smart HTTP protocol, Git LFS, the read API, and the routes for operators. */
export class HttpFrontEnd {
  private readonly routes: Route[];

  constructor(
    private readonly authentication: HttpAuthentication,
    private readonly dispatcher: Dispatcher,
    private readonly services: RoutedServices,
  ) {
    this.routes = [
      ...gitRoutes('git-upload-pack', services.uploadPack, ['advertiseFetch', 'uploadPack']),
      ...gitRoutes('git-receive-pack', services.receivePack, ['advertisePush', 'receivePack']),
      // Git 2.44 and later send this after they have read upload-pack's advertisement in protocol version 2.
      rpcRoute('git-upload-archive', 'uploadArchive', (context, stream) =>
        uploadArchive(services.reads, context, stream),
      ),
      ...lfsRoutes(services.lfs),
      ...apiRoutes(services.reads),
      {
        operation: 'metrics',
        method: 'GET',
        url: /^\/-\/metrics$/,
        responseType: 'text/plain; version=0.0.4; charset=utf-8',
        serve: async (_, __, response) => response.write(await services.metrics.registry.metrics()),
      },
    ];
    if (services.regions)
      receiveRequests(services.regions.forwarder, (...exchange) => this.serve(...exchange));
  }

  /** `passed` is set if another region has forwarded the request. */
  async serve(request: IncomingMessage, response: ServerResponse, passed?: ForwardedInfo): Promise<void> {
    response.setHeader('Cache-Control', 'no-store').setHeader('X-Content-Type-Options', 'nosniff');
    const { url = '' } = request;
    try {
      const challenge = IDENTITY_ROUTE.exec(url)?.[1];
      const webhookPath = request.method === 'POST' && /^([^?]+)\/webhook$/.exec(url)?.[1];
      if (challenge) {
        const proof = this.services.prove(challenge);
        response.setHeader('Content-Type', 'application/x-protobuf').end(proof);
      } else if (url === '/-/live' || url === '/-/ready') {
        if (url === '/-/ready') await this.checkReady();
        response.setHeader('Content-Type', 'text/plain').end('ok\n');
      } else if (url === '/-/openapi.json') {
        response.setHeader('Content-Type', JSON_TYPE).end(JSON.stringify(OPENAPI));
      } else if (request.headers['sec-websocket-key']) {
        const message =
          'this request for a WebSocket has lost its Upgrade header; have the proxy pass that on';
        throw new DhtError('websocket-blocked', message);
      } else if (webhookPath) {
        await this.serveWebhook(webhookPath, request, response, passed);
      } else {
        await this.serveRoute(request, response, passed);
      }
    } catch (error) {
      const failure = DhtError.from(error);
      const form = API_URL.test(url) ? 'api' : url.includes(`${LFS_PATH}/`) ? 'lfs' : 'git';
      const { status, headers, body } = refusal(failure, form);
      if (response.headersSent) response.destroy();
      else if (hasReason(failure, 'repository-renamed'))
        response
          .writeHead(301, { ...headers, Location: renamedLocation(url, String(failure.data?.newName)) })
          .end(body);
      else response.writeHead(status, headers).end(body);
    }
  }

  private checkReady(): Promise<void> {
    if (this.dispatcher.draining) throw new DhtError('node-stopping', 'this node is stopping');
    return this.services.health.checkReady();
  }

  private serveWebhook(
    path: string,
    request: IncomingMessage,
    response: ServerResponse,
    passed?: ForwardedInfo,
  ): Promise<void> {
    const event = {
      body: request,
      githubSignature: String(request.headers['x-hub-signature-256'] ?? ''),
      giteaSignature: String(request.headers['x-gitea-signature'] ?? ''),
      gitlabToken: String(request.headers['x-gitlab-token'] ?? ''),
    };
    const { admin, cached } = this.services;
    const peer = this.authentication.identifyWebhook(request, path);
    const info = { ...passed, ...peer, name: passed?.name ?? peer.name, operation: 'webhook' as const };
    const serve = async (context: RequestContext): Promise<void> => {
      await (isCached(peer.host) ? cached.webhook(peer.host, event) : admin.webhook(context, event));
      response.writeHead(202, { 'Content-Type': 'text/plain' }).end('the mirror will sync\n');
    };
    // The sender proves the mirror's secret, which only the home has.
    const forward = (home: Hint): Promise<void> =>
      forwardRequest(
        this.services.regions!.forwarder,
        { ...info, caller: undefined },
        home,
        request,
        response,
      );
    return this.dispatcher.dispatch(info, serve, { forward });
  }

  private async serveRoute(
    request: IncomingMessage,
    response: ServerResponse,
    passed?: ForwardedInfo,
  ): Promise<void> {
    const { url = '', method, headers } = request;
    const { regions } = this.services;
    const route = this.routes.find((each) => each.method === method && each.url.test(url));
    const path = route?.url.exec(url)!.at(1);
    const peer = await this.authentication
      .identify(request, path, route && FORWARDED.includes(route.operation), passed?.caller)
      .catch(async (error: unknown) => {
        const mayAskHome = regions && route && path && !passed && hasReason(error, 'token-invalid');
        if (
          !mayAskHome ||
          !(await forwardStranger(regions, { path, operation: route.operation }, request, response))
        )
          throw error;
      });
    if (!peer) return;
    if (!route) {
      const message = API_URL.test(url)
        ? `the read API has no such route; use GET on URL${API_PATH}/ and one of ${Object.keys(QUERIES).join(', ')}`
        : 'this is a Git DHT node; give git a URL of the form http://HOST/TEAM/NAME.git';
      throw new DhtError('route-not-found', message);
    }
    const { operation, requestType } = route;
    const { caller } = peer;

    const disconnect = (): void => void response.destroy();
    caller.signal.addEventListener('abort', disconnect);
    response.once('close', () => caller.signal.removeEventListener('abort', disconnect));
    // Git follows a redirect of its first request, and tells its user the new URL.
    const info: RequestInfo = {
      ...passed,
      ...peer,
      name: passed?.name ?? peer.name,
      operation,
      redirects: operation.startsWith('advertise'),
      reportStale: (ageSeconds) => response.headersSent || response.setHeader('Age', ageSeconds),
    };
    const serve = async (context: RequestContext): Promise<void> => {
      if (requestType && headers['content-type'] !== requestType)
        throw new DhtError('malformed-request', `the content type must be ${requestType}`);
      response.setHeader('Content-Type', route.responseType);
      await route.serve(context, request, response);
      // The request counts as running until its response is sent, so that a draining node waits for that.
      if (!response.writableEnded) await finished(response.end()).catch(() => {});
    };
    const forward = (home: Hint): Promise<void> =>
      forwardRequest(regions!.forwarder, info, home, request, response);
    await this.dispatcher.dispatch(info, serve, { forward }).catch((error: unknown) => {
      const isStranger =
        hasReason(error, 'authentication-failed') || hasReason(error, 'repository-not-found');
      throw isStranger ? (peer.tokenFailure ?? error) : error;
    });
  }
}

/** Where a request for `NAME/info/refs` now belongs. The URL is relative, so that it also holds under a proxy's path. */
function renamedLocation(url: string, newName: string): string {
  const [path] = url.split('?');
  return `${'../'.repeat(path.split('/').length - 2)}${newName}.git/info/refs${url.slice(path.length)}`;
}

function gitRoutes(name: string, service: GitService, [advertise, serve]: Operation[]): Route[] {
  return [
    {
      operation: advertise,
      method: 'GET',
      url: new RegExp(`^([^?]+)/info/refs\\?(?:.*&)?service=${name}(?:&.*)?$`),
      responseType: `application/x-${name}-advertisement`,
      serve: (context, request, response) =>
        service.advertise(context, gitStream(request, response), [`# service=${name}`, FLUSH]),
    },
    rpcRoute(name, serve, (context, stream) => service.serve(context, stream)),
  ];
}

function rpcRoute(
  name: string,
  operation: Operation,
  serve: (context: RequestContext, stream: GitStream) => Promise<unknown>,
): Route {
  return {
    operation,
    method: 'POST',
    url: new RegExp(`^([^?]+)/${name}$`),
    requestType: `application/x-${name}-request`,
    responseType: `application/x-${name}-result`,
    serve: (context, request, response) => serve(context, gitStream(request, response)),
  };
}

function gitStream(request: IncomingMessage, response: ServerResponse): GitStream {
  return new GitStream({
    input: request.method === 'POST' ? requestBody(request) : [],
    output: response,
    stateless: true,
    gitProtocol: request.headers['git-protocol']?.toString(),
    userAgent: request.headers['user-agent'],
    isReading: () => request.complete,
    reportAge: (seconds) => response.setHeader('Age', seconds),
  });
}
