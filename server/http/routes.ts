import type { IncomingMessage, ServerResponse } from 'node:http';
import { pipeline } from 'node:stream';
import { finished } from 'node:stream/promises';
import { createGunzip } from 'node:zlib';
import { printable } from '../../shared/bytes.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import { IDENTITY_ROUTE } from '../../shared/identity/proof.ts';
import { FLUSH } from '../../shared/protocol/pkt-line.ts';
import type { Membership } from '../membership/membership.ts';
import { repositoryName } from '../repository/name-index.ts';
import { Caller } from '../service/access/caller.ts';
import type { Operation } from '../service/access/grants.ts';
import type { Administration } from '../service/administration.ts';
import type { Dispatcher } from '../service/dispatcher.ts';
import { GitStream, type GitService } from '../service/git-stream.ts';
import type { Health } from '../service/health.ts';
import type { Metrics } from '../service/metrics.ts';
import type { RequestContext, RequestInfo } from '../service/request-context.ts';
import type { Authenticate } from './authentication.ts';
import { refusal } from './refusal.ts';

/** Ids and packs compress far less than this, so only a short body may expand more. */
const MAX_GZIP_RATIO = 100;
const SHORT_BODY_BYTES = 2 * 1024 * 1024;

/** The services that have a route. */
interface RoutedServices {
  uploadPack: GitService;
  receivePack: GitService;
  admin: Administration;
  health: Health;
  metrics: Metrics;
  membership: Membership;
}

/** A route that needs a token. */
interface Route {
  operation: Operation;
  method: 'GET' | 'POST';
  /** Its group, if it has one, is the repository's path. */
  url: RegExp;
  requestType?: string;
  responseType: string;
  serve(context: RequestContext, request: IncomingMessage, response: ServerResponse): Promise<unknown>;
}

/** Serves Git's smart HTTP protocol, and the routes for operators. */
export class HttpFrontEnd {
  private readonly routes: Route[];

  constructor(
    private readonly authenticate: Authenticate,
    private readonly dispatcher: Dispatcher,
    private readonly services: RoutedServices,
  ) {
    this.routes = [
      ...gitRoutes('git-upload-pack', services.uploadPack, ['advertiseFetch', 'uploadPack']),
      ...gitRoutes('git-receive-pack', services.receivePack, ['advertisePush', 'receivePack']),
      {
        operation: 'metrics',
        method: 'GET',
        url: /^\/-\/metrics$/,
        responseType: 'text/plain; version=0.0.4; charset=utf-8',
        serve: async (_, __, response) => response.write(await services.metrics.registry.metrics()),
      },
    ];
  }

  async serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    response.setHeader('Cache-Control', 'no-store').setHeader('X-Content-Type-Options', 'nosniff');
    const { url = '' } = request;
    try {
      const challenge = IDENTITY_ROUTE.exec(url)?.[1];
      const webhookPath = request.method === 'POST' && /^([^?]+)\/webhook$/.exec(url)?.[1];
      if (challenge) {
        const proof = this.services.membership.prove(challenge);
        response.setHeader('Content-Type', 'application/x-protobuf').end(proof);
      } else if (url === '/-/live' || url === '/-/ready') {
        if (url === '/-/ready') await this.checkReady();
        response.setHeader('Content-Type', 'text/plain').end('ok\n');
      } else if (request.headers['sec-websocket-key']) {
        const message =
          'this request for a WebSocket has lost its Upgrade header; have the proxy pass that on';
        throw new DhtError('websocket-blocked', message);
      } else if (webhookPath) {
        await this.serveWebhook(repositoryName(webhookPath), request);
        response.writeHead(202, { 'Content-Type': 'text/plain' }).end('the mirror will sync\n');
      } else {
        await this.serveRoute(request, response);
      }
    } catch (error) {
      const failure = DhtError.from(error);
      const { status, headers, body } = refusal(failure);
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

  private serveWebhook(name: string, request: IncomingMessage): Promise<void> {
    const event = {
      body: request,
      githubSignature: String(request.headers['x-hub-signature-256'] ?? ''),
      giteaSignature: String(request.headers['x-gitea-signature'] ?? ''),
      gitlabToken: String(request.headers['x-gitlab-token'] ?? ''),
    };
    const address = request.socket.remoteAddress;
    const info: RequestInfo = { operation: 'webhook', name, caller: new Caller(), address };
    return this.dispatcher.dispatch(info, (context) => this.services.admin.webhook(context, event));
  }

  private async serveRoute(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const caller = await this.authenticate(request);
    const { url = '', method, headers, socket } = request;
    const route = this.routes.find((each) => each.method === method && each.url.test(url));
    if (!route) {
      const message = 'this is a Git DHT node; give git a URL of the form http://HOST/TEAM/NAME.git';
      throw new DhtError('route-not-found', message);
    }
    const { operation, requestType } = route;
    const path = route.url.exec(url)!.at(1);
    const name = path === undefined ? '*' : repositoryName(path);

    const disconnect = (): void => void response.destroy();
    caller.signal.addEventListener('abort', disconnect);
    response.once('close', () => caller.signal.removeEventListener('abort', disconnect));
    // Git follows a redirect of its first request, and tells its user the new URL.
    const info = { operation, name, caller, address: socket.remoteAddress, redirects: method === 'GET' };
    await this.dispatcher.dispatch(info, async (context) => {
      if (requestType && headers['content-type'] !== requestType)
        throw new DhtError('malformed-request', `the content type must be ${requestType}`);
      response.setHeader('Content-Type', route.responseType);
      await route.serve(context, request, response);
      // The request counts as running until its response is sent, so that a draining node waits for that.
      await finished(response.end()).catch(() => {});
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
    {
      operation: serve,
      method: 'POST',
      url: new RegExp(`^([^?]+)/${name}$`),
      requestType: `application/x-${name}-request`,
      responseType: `application/x-${name}-result`,
      serve: (context, request, response) => service.serve(context, gitStream(request, response)),
    },
  ];
}

function gitStream(request: IncomingMessage, response: ServerResponse): GitStream {
  return new GitStream({
    input: request.method === 'POST' ? requestBody(request) : [],
    output: response,
    stateless: true,
    gitProtocol: request.headers['git-protocol']?.toString(),
    userAgent: request.headers['user-agent'],
    isReading: () => request.complete,
  });
}

/** The decompressed body of a request. */
function requestBody(request: IncomingMessage): AsyncIterable<Buffer> {
  const encoding = printable(request.headers['content-encoding'] ?? 'identity');
  if (encoding === 'identity') return translateErrors(request);
  if (encoding === 'gzip' || encoding === 'x-gzip') return translateErrors(gunzipped(request));
  const message = `the content encoding "${encoding}" is unknown; use gzip`;
  throw new DhtError('unsupported-request', message, { encoding });
}

async function* gunzipped(request: IncomingMessage): AsyncGenerator<Buffer> {
  const gunzip = createGunzip();
  let length = 0;
  for await (const piece of pipeline(request, gunzip, () => {}) as AsyncIterable<Buffer>) {
    length += piece.length;
    if (length > SHORT_BODY_BYTES + MAX_GZIP_RATIO * gunzip.bytesWritten)
      throw new Error(`it expands more than ${MAX_GZIP_RATIO} times; send it without gzip`);
    yield piece;
  }
}

async function* translateErrors(body: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  try {
    yield* body;
  } catch (cause) {
    const message = `the request's body is unreadable (${DhtError.from(cause).message})`;
    throw new DhtError('malformed-request', message, { cause });
  }
}
