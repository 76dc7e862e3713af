import type { IncomingMessage, ServerResponse } from 'node:http';
import { printable } from '../../shared/bytes.ts';
import { DhtError, type ErrorCode } from '../../shared/errors.ts';
import { reportFailure } from '../failures.ts';
import { repositoryName } from '../repository/name-index.ts';
import type { Repository } from '../repository/repository.ts';
import { advertiseFetch, advertisePush } from './advertisement.ts';
import { Exchange } from './exchange.ts';
import { refuseWebPages } from './guard.ts';
import { receivePack } from './receive-pack.ts';
import { UploadPack } from './upload-pack.ts';

const ROUTE =
  /^([^?]*)\/(?:info\/refs\?(?:.*&)?service=git-(upload|receive)-pack(?:&.*)?|git-(upload|receive)-pack)$/;

export const STATUSES: Record<ErrorCode, number> = {
  INVALID: 400,
  CORRUPT: 500,
  NOT_FOUND: 404,
  MISSING_OBJECT: 404,
  AMBIGUOUS: 400,
  CONFLICT: 409,
  LIMIT: 413,
  UNSUPPORTED: 400,
  UNAUTHENTICATED: 401,
  FORBIDDEN: 403,
  UNAVAILABLE: 503,
  CANCELLED: 503,
  INTERNAL: 500,
};

/** Serves Git's smart HTTP protocol. */
export async function serveHttp(
  open: (name: string) => Repository,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  response.setHeader('Cache-Control', 'no-store').setHeader('X-Content-Type-Options', 'nosniff');
  let repository: Repository | undefined;
  try {
    refuseWebPages(request);
    const [, path, advertised, posted] = ROUTE.exec(request.url ?? '') ?? [];
    if (path === undefined || request.method !== (posted ? 'POST' : 'GET')) {
      throw new DhtError(
        'NOT_FOUND',
        'this is a Git DHT node; give git a URL of the form http://HOST/TEAM/NAME.git',
      );
    }
    repository = open(repositoryName(path));
    const exchange = new Exchange(request, response);
    const type = `application/x-git-${posted ?? advertised}-pack`;
    if (posted && request.headers['content-type'] !== `${type}-request`) {
      throw new DhtError('INVALID', `the content type must be ${type}-request`);
    }
    exchange.begin(`${type}-${posted ? 'result' : 'advertisement'}`);
    if (advertised) await (advertised === 'upload' ? advertiseFetch : advertisePush)(exchange, repository);
    else if (posted === 'receive') await receivePack(exchange, repository);
    else await new UploadPack(exchange, repository, await repository.snapshot()).run();
    response.end();
  } catch (error) {
    const { code, message } = repository ? reportFailure(repository, error) : DhtError.from(error);
    if (response.headersSent) return void response.destroy();
    response
      .writeHead(STATUSES[code], { 'Content-Type': 'text/plain; charset=utf-8' })
      .end(`${printable(message)}\n`);
  }
}
