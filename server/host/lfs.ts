import type { HttpResponse } from '../../platform/http/client.ts';
import { ByteReader, printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { matchesWildcard } from '../../shared/wildcard.ts';
import type { Pointer } from '../lfs/records.ts';
import { MIB } from '../limits.ts';
import { IDLE_TIMEOUT_MS } from '../mirror/transport.ts';
import { allowedRedirect, blamingHost, MAX_REDIRECTS, redirectOf } from './client.ts';
import type { HostClient, HostRequest, HostTarget } from './client.ts';
import { unusable } from './failures.ts';

export const LFS_TYPE = 'application/vnd.git-lfs+json';
/** Git LFS asks for no more at a time, and GitHub allows no more. */
const BATCH_OBJECTS = 100;
const MAX_ANSWER_BYTES = 16 * MIB;

/** A mirror's upstream over SSH names the URL of its LFS server. Over HTTP that follows from the repository's. */
export type LfsTarget = HostTarget & { lfsUrl?: string };

export interface Action {
  href: string;
  header?: Record<string, string>;
}

/** One object in the answer to a batch request. A host's own fields are kept, so that it can be passed on as it is. */
export interface BatchObject extends Pointer {
  authenticated?: boolean;
  actions?: Partial<Record<'download' | 'upload' | 'verify', Action>>;
  error?: { code: number; message: string };
}

/** The actions that lead a client to this node's own routes. */
export interface LfsLinks {
  transfer(pointer: Pointer): Action;
  verify: Action;
}

export interface BatchRequest {
  operation: 'download' | 'upload';
  objects: Pointer[];
  ref?: { name: string };
}

/** A client of the LFS servers of Git hosts. It contacts only a repository's own origin, and those in `lfsHosts`. */
export class HostLfs {
  constructor(
    private readonly client: HostClient,
    /** Patterns of origins. */
    private readonly lfsHosts: readonly string[],
  ) {}

  mayContact(target: LfsTarget, href: string): boolean {
    if (!/^https?:\/\//.test(href) || !URL.canParse(href)) return false;
    const { origin } = new URL(href);
    return origin === new URL(target.url).origin || this.isListed(origin);
  }

  isListed(origin: string): boolean {
    return this.lfsHosts.some((pattern) => matchesWildcard(pattern, origin));
  }

  /** Resolves to the host's answer for each object, in their order. */
  async batch(target: LfsTarget, { objects, ...request }: BatchRequest): Promise<BatchObject[]> {
    const answers: BatchObject[] = [];
    for (let at = 0; at < objects.length; at += BATCH_OBJECTS) {
      const asked = objects.slice(at, at + BATCH_OBJECTS).map(({ oid, size }) => ({ oid, size }));
      const body = { ...request, objects: asked, transfers: ['basic'], hash_algo: 'sha256' };
      const response = await this.call(target, '/objects/batch', body);
      if (response.statusCode !== 200) await this.client.refuse(target, response);
      const { objects: listed } = (await readJson(target, response)) as { objects?: unknown };
      const valid = Array.isArray(listed) ? listed.filter(isBatchObject) : [];
      const byId = new Map(valid.map((each) => [each.oid, each]));
      const error = { code: 502, message: `${target.url} has not answered for this object` };
      answers.push(...asked.map((pointer) => ({ ...(byId.get(pointer.oid) ?? { error }), ...pointer })));
    }
    return answers;
  }

  /** Asks about one object. Requests with the same credentials that arrive together share a batch. */
  async ask(target: LfsTarget, operation: BatchRequest['operation'], pointer: Pointer): Promise<BatchObject> {
    const keyOf = ({ oid, size }: Pointer): string => `${oid} ${size}`;
    const askAll = (all: Pointer[]): Promise<BatchObject[]> =>
      this.batch(target, {
        operation,
        objects: [...new Map(all.map((each) => [keyOf(each), each])).values()],
      });
    const answers = await this.client.share(target, operation, askAll, pointer);
    const answer = answers.find((each) => keyOf(each) === keyOf(pointer))!;
    if (answer.error || (operation === 'download' && !answer.actions?.download))
      throw objectError(target, answer);
    return answer;
  }

  /** A redirect to an origin that may not be contacted fails with `upstream-not-allowed`, whose cause is that URL. */
  async download(target: LfsTarget, object: BatchObject): Promise<AsyncIterable<Buffer>> {
    let action = object.actions!.download!;
    for (let redirects = 0; ; redirects++) {
      const response = await this.perform(target, object, action, {});
      if (response.statusCode === 200) return blamingHost(target, response);
      const asked = new URL(action.href);
      const next = redirects < MAX_REDIRECTS && redirectOf(asked, response);
      if (!next) return this.client.refuse(target, response);
      response.resume();
      action = { href: next.href, header: next.origin === asked.origin ? action.header : undefined };
    }
  }

  /** Sends an object that the host has asked for, and has it verified if the host wants that. */
  async upload(
    target: LfsTarget,
    object: BatchObject,
    body: AsyncIterable<Buffer>,
    signal: AbortSignal,
  ): Promise<void> {
    const { oid, size, actions } = object;
    const { upload, verify } = actions ?? {};
    const send = async (action: Action, request: Partial<HostRequest>): Promise<void> => {
      const response = await this.perform(target, object, action, { ...request, signal });
      if (Math.floor(response.statusCode! / 100) !== 2) await this.client.refuse(target, response);
      response.resume();
    };
    const headers = { 'content-type': 'application/octet-stream', 'content-length': String(size) };
    if (upload) await send(upload, { method: 'PUT', headers, body });
    const json = { 'content-type': LFS_TYPE, accept: LFS_TYPE };
    if (verify) await send(verify, { headers: json, body: Buffer.from(JSON.stringify({ oid, size })) });
  }

  /** Passes on a request of the locking API, which is a GET if it has no body. `path` follows `info/lfs`. */
  async relay(target: LfsTarget, path: string, body?: object): Promise<{ status: number; body: unknown }> {
    const response = await this.call(target, path, body);
    const { statusCode: status = 0, headers } = response;
    // A client needs these with their own status: a conflict has the lock, and 501 says that there are no locks.
    const isAnswer = status < 300 || [400, 409, 422, 501].includes(status);
    if (!isAnswer || !headers['content-type']?.includes('json')) await this.client.refuse(target, response);
    return { status, body: await readJson(target, response) };
  }

  private async call(target: LfsTarget, path: string, json?: object): Promise<HttpResponse> {
    const body = json && Buffer.from(JSON.stringify(json));
    const headers = {
      ...target.credentials.headers,
      accept: LFS_TYPE,
      ...(body && { 'content-type': LFS_TYPE }),
    };
    let base = target.lfsUrl ?? `${target.url.replace(/\.git$/, '')}.git/info/lfs`;
    for (let redirects = 0; ; redirects++) {
      const asked = new URL(base + path);
      const response = await this.client.send(target, asked, {
        kind: 'lfs',
        headers,
        body,
        timeoutMs: IDLE_TIMEOUT_MS,
      });
      const next =
        redirects < MAX_REDIRECTS &&
        allowedRedirect(target, asked, response, `/info/lfs${path.split('?')[0]}`);
      if (!next) return response;
      response.resume();
      base = `${next}/info/lfs`;
    }
  }

  private perform(
    target: LfsTarget,
    { authenticated }: BatchObject,
    { href, header = {} }: Action,
    request: Partial<HostRequest>,
  ): Promise<HttpResponse> {
    if (!this.mayContact(target, href)) throw notAllowed(target, href);
    const url = new URL(href);
    const given = Object.entries(header).map(([name, value]) => [name.toLowerCase(), value] as const);
    // Like Git LFS, this adds the caller's credentials only for the host's own origin.
    const own = !authenticated && url.origin === new URL(target.url).origin ? target.credentials.headers : {};
    const headers: Record<string, string> = { ...own, ...request.headers, ...Object.fromEntries(given) };
    if (headers['transfer-encoding']) delete headers['content-length'];
    return this.client.send(target, url, { kind: 'lfs', timeoutMs: IDLE_TIMEOUT_MS, ...request, headers });
  }
}

/** The URL may be signed, so the message has only its origin. */
export function notAllowed({ url }: { url: string }, href: string): DhtError {
  const cause = URL.canParse(href) ? new URL(href) : undefined;
  const origin = printable(cause?.origin ?? 'an invalid URL');
  const advice = "ask the node's operator to add that to --lfs-hosts";
  return new DhtError('upstream-not-allowed', `${url} keeps its LFS objects at ${origin}`, {
    url,
    advice,
    cause,
  });
}

function objectError({ url }: LfsTarget, { oid, error }: BatchObject): DhtError {
  const message = printable(
    `${url} refuses the LFS object ${oid}: ${error?.message.slice(0, 500) ?? 'it has none'}`,
  );
  const status = error?.code ?? 404;
  if (status === 401 || status === 403) return new DhtError('access-denied', message, { url, oid });
  return new DhtError(status < 500 ? 'lfs-object-not-found' : 'upstream-unavailable', message, { url, oid });
}

async function readJson(target: LfsTarget, response: HttpResponse): Promise<object> {
  const body = new ByteReader(blamingHost(target, response));
  const isTooLong = await body.fill(MAX_ANSWER_BYTES);
  body.close();
  try {
    const parsed: unknown = isTooLong ? undefined : JSON.parse(body.buffered.toString());
    if (parsed && typeof parsed === 'object') return parsed;
  } catch {
    // The error below says more than the parser's.
  }
  throw unusable(target, 'does not answer as an LFS server');
}

function isBatchObject(value: unknown): value is BatchObject {
  const { oid, actions, error } = (value ?? {}) as Partial<BatchObject>;
  const isAction = (action?: Action): boolean =>
    !action ||
    (typeof action.href === 'string' &&
      Object.values(action.header ?? {}).every((each) => typeof each === 'string'));
  const isError = !error || (typeof error.code === 'number' && typeof error.message === 'string');
  return typeof oid === 'string' && isError && Object.values(actions ?? {}).every(isAction);
}
