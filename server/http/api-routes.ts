// The routes of the read API, and what HTTP adds to its answers: caching, ranges, and headers that keep browsers safe.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { finished } from 'node:stream/promises';
import { shown, type ByteString, type Pieces } from '../../shared/bytes.ts';
import { VERSION } from '../../shared/version.ts';
import type { ArchiveFormat } from '../browse/archive/archive.ts';
import { rangeOf } from '../browse/content.ts';
import { Read, type ReadResources } from '../browse/read.ts';
import type { Operation } from '../service/access/grants.ts';
import type { Answer } from '../service/api/answer.ts';
import { compare, getCommit, getLog } from '../service/api/commits.ts';
import { getArchive, getFile, getTree } from '../service/api/files.ts';
import { listRefs } from '../service/api/refs.ts';
import type { RequestContext } from '../service/request-context.ts';
import * as json from './api-json.ts';
import { parseQuery, type ApiRouteName, type Query } from './api-query.ts';
import { INERT_HEADERS, requestedRange, signalOf, type Route } from './route.ts';

export const API_PATH = '/api/v1';
export const JSON_TYPE = 'application/json';
const ARCHIVE_TYPES: Record<ArchiveFormat, string> = {
  tar: 'application/x-tar',
  tgz: 'application/gzip',
  'tar.gz': 'application/gzip',
  zip: 'application/zip',
};
/** The audit log records these parameters. */
const AUDITED = ['base', 'rev', 'path'] as const;
const YEAR_SECONDS = 365 * 86_400;
const MAX_FILE_NAME_BYTES = 200;

export function apiRoutes(resources: ReadResources): Route[] {
  const withRead =
    <Q>(serve: (read: Read, query: Q, reply: Reply) => Promise<void>) =>
    async (query: Q, reply: Reply): Promise<void> =>
      Read.run(resources, await reply.context.snapshot(), reply.signal, (read) => serve(read, query, reply));
  const asJson = <Q, T>(
    service: (read: Read, query: Q) => Promise<Answer<T>>,
    toJson: (value: T) => object,
  ): Handler<Q> => withRead(async (read, query: Q, reply) => reply.json(await service(read, query), toJson));
  return [
    ...routes('refs', 'apiRefs', async (query, reply) =>
      reply.json(await listRefs(await reply.context.snapshot(), query), json.refsJson),
    ),
    ...routes('commit', 'apiCommit', asJson(getCommit, json.commitJson)),
    ...routes('log', 'apiLog', asJson(getLog, json.logJson)),
    ...routes('tree', 'apiTree', asJson(getTree, json.treeJson)),
    ...routes('raw', 'apiRaw', withRead(sendFile)),
    ...routes('compare', 'apiCompare', asJson(compare, json.comparisonJson)),
    ...routes('archive', 'apiArchive', withRead(sendArchive)),
  ];
}

type Handler<Q> = (query: Q, reply: Reply) => Promise<void>;

function routes<Name extends ApiRouteName>(
  name: Name,
  operation: Operation,
  handle: Handler<Query<Name>>,
): Route[] {
  return (['GET', 'HEAD'] as const).map((method) => ({
    operation,
    method,
    // A repository's own name may contain the API's path, so only the last one counts.
    url: new RegExp(`^([^?]+)${API_PATH}/${name}(?:\\?.*)?$`),
    responseType: JSON_TYPE,
    async serve(context, request, response) {
      const query = parseQuery(name, request.url!);
      const named = query as Partial<Record<(typeof AUDITED)[number], ByteString | ByteString[]>>;
      for (const field of AUDITED)
        if (named[field]?.length) context.details[field] = shown(String(named[field]).slice(0, 300));
      await handle(query, new Reply(context, request, response));
    },
  }));
}

async function sendFile(read: Read, query: Query<'raw'>, reply: Reply): Promise<void> {
  const { request, response } = reply;
  const file = await getFile(read, query);
  const { id, size, mode } = file;
  const etag = `"${id}"`;
  reply.describe({ 'Git-Dht-Id': id, ...(mode && { 'Git-Dht-Mode': json.modeText(mode) }) });
  if (reply.isKnown(file, etag)) return;
  const mayBePartial = request.method === 'GET' && (request.headers['if-range'] ?? etag) === etag;
  const range = mayBePartial ? requestedRange(request.headers.range, size, response) : undefined;
  const { start, end } = range ?? { start: 0, end: size };
  reply.describe({
    'Content-Type': 'application/octet-stream',
    'Content-Disposition': attachment((query.path || query.rev).split(/[/:]/).findLast(Boolean) ?? id),
    'Content-Length': end - start,
    'Accept-Ranges': 'bytes',
    ...(range && { 'Content-Range': `bytes ${start}-${end - 1}/${size}` }),
  });
  await reply.send(range ? 206 : 200, async () => rangeOf(await file.load(), start, end));
}

async function sendArchive(read: Read, query: Query<'archive'>, reply: Reply): Promise<void> {
  const archive = await getArchive(read, query);
  reply.describe({ 'Git-Dht-Id': archive.id });
  // The tag is weak, because another version of zlib may compress the same files to other bytes.
  if (reply.isKnown(archive, `W/${reply.etagOf(archive)}`)) return;
  const name = `${reply.context.info.name.split('/').at(-1)}-${query.rev}`.slice(0, 150);
  reply.describe({
    'Content-Type': ARCHIVE_TYPES[query.format],
    'Content-Disposition': attachment(`${name.replace(/[/:~^]/g, '-')}.${query.format}`),
  });
  await reply.send(200, () => archive.load());
}

/** The name is plain ASCII for old clients, and UTF-8 without control characters for the others. */
function attachment(given: ByteString): string {
  const name = shown(given.slice(-MAX_FILE_NAME_BYTES)).replace(/^[.-]|[\\/]/g, '_');
  const plain = name.replace(/[^\w.+ -]/g, '_');
  const exact = json.percentEncoded(Buffer.from(name).toString('latin1'));
  return `attachment; filename="${plain}"${plain === name ? '' : `; filename*=UTF-8''${exact}`}`;
}

/** One response. Its headers wait for its first bytes, so that a failure before those gets its own status and is not cached. */
class Reply {
  readonly signal: AbortSignal;
  private readonly headers: OutgoingHttpHeaders = { ...INERT_HEADERS };

  constructor(
    readonly context: RequestContext,
    readonly request: IncomingMessage,
    readonly response: ServerResponse,
  ) {
    this.signal = signalOf(response);
  }

  describe(headers: OutgoingHttpHeaders): void {
    Object.assign(this.headers, headers);
  }

  /** Another release may add fields to an answer, so its version is part of the tag. */
  etagOf({ identity }: Answer<unknown>): string {
    const named = JSON.stringify([VERSION, this.context.info.operation, ...identity]);
    return `"${createHash('sha256').update(named).digest('base64url').slice(0, 27)}"`;
  }

  /** Says how the answer may be cached, and answers with 304 if the client has it. */
  isKnown({ isFixed }: Answer<unknown>, etag: string): boolean {
    const { authorization, cookie, 'if-none-match': known = '' } = this.request.headers;
    // A proxy in front of a node without tokens may have asked for credentials of its own.
    const isPrivate = this.context.info.caller.token ?? authorization ?? cookie;
    const lifetime = isFixed ? `max-age=${YEAR_SECONDS}, immutable` : 'no-cache';
    this.describe({
      ETag: etag,
      'Cache-Control': isPrivate ? `private, ${lifetime}` : lifetime,
      Vary: 'Authorization',
    });
    const opaque = (tag: string): string => tag.trim().replace(/^W\//, '');
    if (!known.split(',').some((tag) => ['*', opaque(etag)].includes(opaque(tag)))) return false;
    this.response.removeHeader('Content-Type');
    this.response.writeHead(304, this.headers);
    return true;
  }

  async json<T>(answer: Answer<T>, toJson: (value: T) => object): Promise<void> {
    if (this.isKnown(answer, this.etagOf(answer))) return;
    const body = Buffer.from(`${JSON.stringify(toJson(await answer.load()))}\n`);
    this.describe({ 'Content-Length': body.length });
    await this.send(200, () => Promise.resolve([body]));
  }

  /** Resolves when all is sent, so that the memory of the answer stays reserved until then. */
  async send(status: number, load: () => Promise<Pieces>): Promise<void> {
    const { request, response, headers, signal } = this;
    const pieces = request.method === 'HEAD' ? [] : await load();
    for await (const piece of pieces) {
      if (response.writableNeedDrain) await once(response, 'drain', { signal }).catch(() => {});
      signal.throwIfAborted();
      if (!response.headersSent) response.writeHead(status, headers);
      response.write(piece);
    }
    if (!response.headersSent) response.writeHead(status, headers);
    await finished(response.end()).catch(() => {});
  }
}
