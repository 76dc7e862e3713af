// The routes of Git LFS, below `URL/info/lfs`.
import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { TLSSocket } from 'node:tls';
import { isLoopback } from '../../platform/http/loopback.ts';
import { ByteReader } from '../../shared/bytes.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import { LFS_TYPE, type LfsLinks } from '../host/lfs.ts';
import type { LfsReader } from '../lfs/store.ts';
import type { Operation } from '../service/access/grants.ts';
import { LFS_TOKEN_KIND } from '../service/access/ssh-access.ts';
import type { LfsLocking, LockAnswer } from '../service/lfs/locking.ts';
import type { LfsObjects } from '../service/lfs/objects.ts';
import type { RequestContext } from '../service/request-context.ts';
import { optionalText, parseBatch, parsePointer, readJson, type Json } from './lfs-json.ts';
import { requestBody, requestedRange, signalOf, type Route } from './route.ts';

export const LFS_PATH = '/info/lfs';
const OBJECT = '/objects/[0-9a-f]{64}';

export interface LfsServices {
  objects: LfsObjects;
  locking: LfsLocking;
  /** The node's URL as its clients know it, if the operator has given that. */
  publicUrl: string | undefined;
}

export function lfsRoutes({ objects, locking, publicUrl }: LfsServices): Route[] {
  const route = (
    operation: Operation,
    method: Route['method'],
    path: string,
    serve: Route['serve'],
  ): Route => ({
    operation,
    method,
    url: new RegExp(`^([^?]+)${LFS_PATH}${path}(?:\\?.*)?$`),
    responseType: LFS_TYPE,
    serve,
  });
  type LockHandler = (context: RequestContext, json: Json, url: URL) => Promise<LockAnswer>;
  const lockRoute = (
    operation: Operation,
    method: Route['method'],
    path: string,
    serve: LockHandler,
  ): Route =>
    route(operation, method, path, async (context, request, response) => {
      const url = urlOf(request);
      const json = method === 'POST' ? await readJson(request) : undefined;
      const rest = url.pathname.slice(url.pathname.lastIndexOf(LFS_PATH) + LFS_PATH.length) + url.search;
      const { status, body } =
        (await locking.relay(context, rest, json)) ??
        (await serve(context, json ?? Object.fromEntries(url.searchParams), url));
      response.writeHead(status).write(JSON.stringify(body));
    });
  const paging = (json: Json): { cursor?: string; limit: number } => ({
    cursor: optionalText(json, 'cursor'),
    limit: Number(json.limit),
  });

  return [
    route('lfsBatch', 'POST', '/objects/batch', async (context, request, response) => {
      const { batch, refused } = parseBatch(await readJson(request));
      const answers = await objects.batch(context, batch, linksFor(request, context, publicUrl));
      response.write(
        JSON.stringify({ transfer: 'basic', objects: [...answers, ...refused], hash_algo: 'sha256' }),
      );
    }),
    route('lfsDownload', 'GET', OBJECT, async (context, request, response) => {
      const signal = signalOf(response);
      await sendObject(await objects.open(context, ...objectOf(request)), request, response, signal).catch(
        (error: unknown) => {
          const { cause } = DhtError.from(error);
          // The host has redirected the cache to a signed URL that only the client may contact.
          if (
            !context.info.host ||
            !hasReason(error, 'upstream-not-allowed') ||
            !(cause instanceof URL) ||
            response.headersSent
          )
            throw error;
          response.writeHead(307, { Location: cause.href });
        },
      );
    }),
    route('lfsUpload', 'PUT', OBJECT, async (context, request, response) => {
      const body = new ByteReader(requestBody(request));
      try {
        await objects.upload(context, ...objectOf(request), body.rest(), signalOf(response));
      } finally {
        // A refusal, or a host that has the object already, leaves bytes unread that would block the connection.
        body.discardRest().catch(() => {});
      }
      response.write('{}');
    }),
    route('lfsVerify', 'POST', '/verify', async (context, request, response) => {
      await objects.verify(context, parsePointer(await readJson(request)));
      response.write('{}');
    }),
    lockRoute('lfsListLocks', 'GET', '/locks', (context, json) =>
      locking.list(context, {
        path: optionalText(json, 'path'),
        id: optionalText(json, 'id'),
        ...paging(json),
      }),
    ),
    lockRoute('lfsLock', 'POST', '/locks', (context, json) =>
      locking.create(context, optionalText(json, 'path') ?? ''),
    ),
    lockRoute('lfsVerifyLocks', 'POST', '/locks/verify', (context, json) =>
      locking.verify(context, paging(json)),
    ),
    lockRoute('lfsUnlock', 'POST', '/locks/[\\w-]{1,200}/unlock', (context, json, { pathname }) =>
      locking.unlock(context, pathname.split('/').at(-2)!, json.force === true),
    ),
  ];
}

function urlOf({ url }: IncomingMessage): URL {
  return new URL(`http://node${url}`);
}

function objectOf(request: IncomingMessage): [oid: string, size: number | undefined] {
  const { pathname, searchParams } = urlOf(request);
  const size = searchParams.get('size') ?? '';
  return [pathname.slice(-64), /^\d{1,15}$/.test(size) ? Number(size) : undefined];
}

/** An action's URL must be absolute, so behind a proxy it depends on what the proxy says of the client's request. */
function linksFor(
  { url = '', headers, socket }: IncomingMessage,
  { info }: RequestContext,
  publicUrl: string | undefined,
): LfsLinks {
  const forwarded = (name: string): string | undefined =>
    headers[`x-forwarded-${name}`]?.toString().split(',')[0].trim();
  const scheme = forwarded('proto') ?? (socket instanceof TLSSocket ? 'https' : 'http');
  const root =
    (info.forwarded ? info.forwarded.publicUrl : publicUrl) ??
    `${scheme}://${forwarded('host') ?? headers.host}${forwarded('prefix') ?? ''}`;
  const [path] = url.split('?');
  const base = root.replace(/\/$/, '') + path.slice(0, path.lastIndexOf(LFS_PATH)) + LFS_PATH;
  if (!/^https?:/.test(base) || !URL.canParse(base))
    throw new DhtError(
      'malformed-request',
      "the node cannot tell its own URL from the request's headers; give it --public-url",
    );
  // Some clients send only an action's own headers. But if a proxy has hidden its TLS, they would send them in the clear.
  const { protocol, hostname } = new URL(base);
  const { authorization } = headers;
  // A client that has signed in over SSH has no other credentials, and the node itself has given it this URL.
  const isFromSsh = info.caller.token?.kind === LFS_TOKEN_KIND;
  const header =
    authorization && (protocol === 'https:' || isLoopback(hostname) || isFromSsh)
      ? { Authorization: authorization }
      : undefined;
  return {
    transfer: ({ oid, size }) => ({ href: `${base}/objects/${oid}?size=${size}`, header }),
    verify: { href: `${base}/verify`, header },
  };
}

async function sendObject(
  reader: LfsReader,
  request: IncomingMessage,
  response: ServerResponse,
  signal: AbortSignal,
): Promise<void> {
  const { size } = reader;
  const range = requestedRange(request.headers.range, size, response);
  const { start, end } = range ?? { start: 0, end: size };
  // The headers wait for the first bytes, so that a failure before those still gets its status and its message.
  const begin = (): void => {
    if (response.headersSent) return;
    response.writeHead(range ? 206 : 200, {
      'Content-Type': 'application/octet-stream',
      'Content-Length': end - start,
      'Accept-Ranges': 'bytes',
      ...(range && { 'Content-Range': `bytes ${start}-${end - 1}/${size}` }),
    });
  };
  for await (const data of reader.read({ start, end }, signal)) {
    begin();
    if (!response.write(data)) await once(response, 'drain', { signal });
  }
  begin();
}
