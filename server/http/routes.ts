import type { IncomingMessage, ServerResponse } from 'node:http';
import { finished } from 'node:stream/promises';
import { DhtError } from '../../shared/errors.ts';
import { IDENTITY_ROUTE } from '../../shared/identity/proof.ts';
import { Caller } from '../service/access/caller.ts';
import { ACCESS_KEY } from '../service/access/tokens.ts';
import type { HttpOperation } from '../service/access/operations.ts';
import { serveWebhook } from '../mirror/webhook.ts';
import { repositoryName } from '../repository/name-index.ts';
import type { Reception } from '../service/reception.ts';
import type { Visit } from '../service/visit.ts';
import { advertiseFetch, advertisePush } from './advertisement.ts';
import { Exchange } from './exchange.ts';
import { receivePack } from './receive-pack.ts';
import { refusal } from './refusal.ts';
import { UploadPack } from './upload-pack.ts';

interface Route {
  method: 'GET' | 'POST';
  /** Its group, if it has one, is the repository's path. */
  url: RegExp;
  accepts?: string;
  gives: string;
  serve: (exchange: Exchange, visit: Visit, reception: Reception) => Promise<void>;
}

const advertisement = (service: string): Omit<Route, 'serve'> => ({
  method: 'GET',
  url: new RegExp(`^([^?]+)/info/refs\\?(?:.*&)?service=${service}(?:&.*)?$`),
  gives: `application/x-${service}-advertisement`,
});

const command = (service: string): Omit<Route, 'serve'> => ({
  method: 'POST',
  url: new RegExp(`^([^?]+)/${service}$`),
  accepts: `application/x-${service}-request`,
  gives: `application/x-${service}-result`,
});

const ROUTES: Record<HttpOperation, Route> = {
  advertiseFetch: { ...advertisement('git-upload-pack'), serve: advertiseFetch },
  advertisePush: { ...advertisement('git-receive-pack'), serve: advertisePush },
  receivePack: { ...command('git-receive-pack'), serve: receivePack },
  uploadPack: {
    ...command('git-upload-pack'),
    serve: async (exchange, visit) => new UploadPack(exchange, visit, await visit.snapshot()).run(),
  },
  metrics: {
    method: 'GET',
    url: /^\/-\/metrics$/,
    gives: 'text/plain; version=0.0.4; charset=utf-8',
    serve: async (exchange, _, { metrics }) =>
      exchange.write([Buffer.from(await metrics.registry.metrics())]),
  },
};

/** Serves Git's smart HTTP protocol, and the routes for operators. */
export async function serveHttp(
  reception: Reception,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  response.setHeader('Cache-Control', 'no-store').setHeader('X-Content-Type-Options', 'nosniff');
  try {
    const challenge = IDENTITY_ROUTE.exec(request.url ?? '')?.[1];
    const hooked = request.method === 'POST' && /^([^?]+)\/webhook$/.exec(request.url ?? '')?.[1];
    if (challenge) {
      response.setHeader('Content-Type', 'application/x-protobuf').end(reception.membership.prove(challenge));
    } else if (request.url === '/-/live' || request.url === '/-/ready') {
      if (request.url === '/-/ready') await checkReady(reception);
      response.setHeader('Content-Type', 'text/plain').end('ok\n');
    } else if (hooked) {
      const arrival = {
        name: repositoryName(hooked),
        caller: new Caller(),
        address: request.socket.remoteAddress,
      };
      await reception.perform({ ...arrival, operation: 'webhook' }, (visit) => serveWebhook(request, visit));
      response.writeHead(202, { 'Content-Type': 'text/plain' }).end('the mirror will sync\n');
    } else {
      await serveRoute(reception, request, response);
    }
  } catch (error) {
    if (response.headersSent) return void response.destroy();
    const { status, headers, body } = refusal(DhtError.from(error));
    response.writeHead(status, headers).end(body);
  }
}

/** Anyone may ask, so it gives no detail. */
async function checkReady({ draining, services }: Reception): Promise<void> {
  if (draining) throw new DhtError('node-stopping', 'this node is stopping');
  await services.meta.get(ACCESS_KEY).catch(() => {
    throw new DhtError('store-unavailable', 'this node cannot read its metadata store');
  });
}

async function serveRoute(
  reception: Reception,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const caller = await reception.admit(request);
  const { url = '', method, headers, socket } = request;
  const found = Object.entries(ROUTES).find(([, route]) => route.method === method && route.url.test(url));
  if (!found)
    throw new DhtError(
      'route-not-found',
      'this is a Git DHT node; give git a URL of the form http://HOST/TEAM/NAME.git',
    );
  const [operation, route] = found as [HttpOperation, Route];
  const path = route.url.exec(url)!.at(1);
  const name = path === undefined ? '*' : repositoryName(path);

  const cutOff = (): void => void response.destroy();
  caller.signal.addEventListener('abort', cutOff);
  response.once('close', () => caller.signal.removeEventListener('abort', cutOff));
  await reception.perform({ operation, name, caller, address: socket.remoteAddress }, async (visit) => {
    if (route.accepts && headers['content-type'] !== route.accepts) {
      throw new DhtError('malformed-request', `the content type must be ${route.accepts}`);
    }
    response.setHeader('Content-Type', route.gives);
    await route.serve(new Exchange(request, response), visit, reception);
    // A node that is stopping waits for this.
    await finished(response.end()).catch(() => {});
  });
}
