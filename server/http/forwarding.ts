// Carries one HTTP exchange between a region and a repository's home.
import { once } from 'node:events';
import { createServer, request as httpRequest, type IncomingMessage, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { finished } from 'node:stream/promises';
import { TLSSocket } from 'node:tls';
import { findPushToken } from '../hooks/pending-pushes.ts';
import type { Hint } from '../regions/records.ts';
import { repositoryName } from '../repository/name-index.ts';
import { FORWARDED, type Operation } from '../service/access/grants.ts';
import { streamOf, type ForwardedInfo, type Forwarder } from '../service/regions/forwarder.ts';
import type { RegionRouter } from '../service/regions/router.ts';
import { presentedCredentials } from './authentication.ts';
import { signalOf } from './route.ts';

/** These describe one connection, and not the message. */
const HOP_HEADERS = ['connection', 'keep-alive', 'transfer-encoding', 'upgrade', 'te', 'trailer', 'expect'];

export interface Regions {
  router: RegionRouter;
  forwarder: Forwarder;
}

/** Resolves when the home's answer has been sent to the client. */
export async function forwardRequest(
  forwarder: Forwarder,
  info: ForwardedInfo & { operation: Operation },
  home: Hint,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const signal = signalOf(response);
  await forwarder.send(info, home, { protocol: 'http', signal }, async (call) => {
    const headers = {
      // The home writes the URLs of LFS objects as this node would.
      'x-forwarded-proto': request.socket instanceof TLSSocket ? 'https' : 'http',
      ...withoutHopHeaders(request),
      connection: 'close',
    };
    const createConnection = (): Socket => streamOf(call) as Socket;
    const outgoing = httpRequest({ method: request.method, path: request.url, headers, createConnection });
    // An error before the answer is thrown below, and one during it by its reader.
    outgoing.on('error', () => {});
    request.pipe(outgoing);
    try {
      const [answer] = (await once(outgoing, 'response', { signal })) as [IncomingMessage];
      response.writeHead(answer.statusCode!, withoutHopHeaders(answer));
      for await (const data of answer) if (!response.write(data)) await once(response, 'drain', { signal });
    } finally {
      // Git reads no answer until it has sent its whole pack.
      request.unpipe(outgoing).resume();
    }
  });
  await finished(response.end()).catch(() => {});
}

/**
 * Forwards a request whose credentials this region has refused, if they are of a kind that only the home can check: a push
 * check's token, or those for a mirror's upstream. Resolves to whether it has.
 */
export async function forwardStranger(
  { router, forwarder }: Regions,
  { path, operation }: { path: string; operation: Operation },
  request: IncomingMessage,
  response: ServerResponse,
): Promise<boolean> {
  if (!FORWARDED.includes(operation) && !findPushToken(presentedCredentials(request))) return false;
  const name = repositoryName(path);
  const found = await router.findHome(name).catch(() => undefined);
  if (!found || !('remote' in found)) return false;
  const info = { name, operation, address: request.socket.remoteAddress };
  await forwardRequest(forwarder, info, found.remote, request, response);
  return true;
}

/** Has `serve` answer each request that another region forwards. */
export function receiveRequests(
  forwarder: Forwarder,
  serve: (request: IncomingMessage, response: ServerResponse, info: ForwardedInfo) => Promise<void>,
): void {
  forwarder.receive('http', async (info, call) => {
    const parser = createServer((request, response) => void serve(request, response, info));
    const stream = Object.assign(streamOf(call), { remoteAddress: info.address });
    parser.emit('connection', stream);
    await new Promise((resolve) => stream.once('finish', resolve).once('close', resolve));
    stream.destroy();
  });
}

function withoutHopHeaders({ headers }: IncomingMessage): IncomingMessage['headers'] {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => !HOP_HEADERS.includes(name)));
}
