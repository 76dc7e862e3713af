import { LRUCache } from 'lru-cache';
import { setTimeout as sleep } from 'node:timers/promises';
import { HttpClient, type HttpRequest, type HttpResponse } from '../../platform/http/client.ts';
import { environmentProxy } from '../../platform/http/proxy.ts';
import { retryAfterMs } from '../../platform/http/rate-limit.ts';
import { hasCode } from '../../shared/errors.ts';
import type { HostCredentials } from './credentials.ts';
import { rateLimited, refusalBy, unreachable } from './failures.ts';

export const MAX_REDIRECTS = 5;
const MAX_IDLE_CONNECTIONS = 64;
const MAX_REMEMBERED = 10_000;
/**
 * While a question is with the host, those who ask it again within this time share the next request. They do not wait
 * for the first answer, which would double the time of each of the many small downloads of Git LFS.
 */
const GATHER_MS = 20;

/** A repository on a Git host, as one caller may see it. */
export interface HostTarget {
  /** The repository's URL, without credentials. */
  url: string;
  credentials: HostCredentials;
  /** Whether this node may follow a redirect to the repository at `url`, which has the same origin. */
  mayFollow(url: string): boolean;
  /** Is called for each request that is sent. */
  onRequest?(kind: RequestKind): void;
}

export type RequestKind = 'refs' | 'check' | 'pack' | 'push' | 'lfs';

export type HostRequest = Pick<HttpRequest, 'method' | 'headers' | 'body' | 'timeoutMs' | 'signal'> & {
  kind: RequestKind;
};

/**
 * Sends a node's requests to Git hosts, from its construction until `stopping` aborts. It keeps connections open for
 * the next request, and sends nothing with credentials that a host has asked to wait.
 */
export class HostClient {
  /** By origin. A client has one request at a time, because a failure closes all of its connections. */
  private readonly idle = new Map<string, HttpClient[]>();
  /** When each wait ends. Hosts limit each user by itself, so one user's wait does not hold up the others. */
  private readonly waits = new LRUCache<string, number>({ max: MAX_REMEMBERED });
  /** For each question, how many runs have not ended, and the one that has not begun. */
  private readonly shared = new Map<
    string,
    { runs: number; next?: { items: unknown[]; result: Promise<unknown> } }
  >();

  constructor(private readonly stopping: AbortSignal) {
    stopping.addEventListener('abort', () => {
      for (const client of [...this.idle.values()].flat()) client.close();
    });
  }

  /** Resolves to a response of any status. It adds no credentials, and follows no redirect. */
  async send(target: HostTarget, url: URL, request: HostRequest): Promise<HttpResponse> {
    const waitMs = (this.waits.get(userOf(target)) ?? 0) - Date.now();
    if (waitMs > 0) throw rateLimited(target, waitMs);
    const signal = request.signal ?? this.stopping;
    const isRepeatable = request.kind !== 'push' && (!request.body || Buffer.isBuffer(request.body));
    for (let attempt = 1; ; attempt++) {
      // The host may just have closed an idle connection, so what cannot be sent again gets a new one.
      const reused = isRepeatable && attempt === 1 ? this.idle.get(url.origin)?.pop() : undefined;
      const client = reused ?? new HttpClient({ proxyFor: environmentProxy }, url);
      target.onRequest?.(request.kind);
      try {
        const response = await client.request(url.pathname + url.search, { ...request, signal });
        response.once('close', () => this.release(client, url, response.complete && isRepeatable));
        return response;
      } catch (error) {
        signal.throwIfAborted();
        if (!reused || !(hasCode(error, 'ECONNRESET') || hasCode(error, 'EPIPE')))
          throw unreachable(target, error);
      }
    }
  }

  /** Throws the error that a response stands for, and notes any wait that it asks for. */
  async refuse(target: HostTarget, response: HttpResponse): Promise<never> {
    const error = await refusalBy(target, response);
    response.destroy();
    const waitMs = retryAfterMs(error);
    if (waitMs > 0) this.waits.set(userOf(target), Date.now() + waitMs);
    throw error;
  }

  /**
   * Lets callers with the same credentials share the answer to `question`. Each gets the result of a run of `ask` that
   * began after its call, so no answer is older than a request. `ask` is given the `item` of each caller that it serves.
   */
  share<Result, Item = undefined>(
    target: HostTarget,
    question: string,
    ask: (items: Item[]) => Promise<Result>,
    item?: Item,
  ): Promise<Result> {
    const key = `${target.url} ${target.credentials.fingerprint} ${question}`;
    const state = this.shared.get(key) ?? { runs: 0 };
    this.shared.set(key, state);
    if (state.next) {
      state.next.items.push(item);
      return state.next.result as Promise<Result>;
    }
    const items = [item as Item];
    const gathers = state.runs++ > 0;
    const run = async (): Promise<Result> => {
      if (gathers) await sleep(GATHER_MS);
      state.next = undefined;
      return ask(items);
    };
    const result = run().finally(() => --state.runs === 0 && this.shared.delete(key));
    if (gathers) state.next = { items, result };
    return result;
  }

  private release(client: HttpClient, { origin }: URL, isReusable: boolean): void {
    const idle = this.idle.get(origin) ?? [];
    this.idle.set(origin, idle);
    if (isReusable && idle.length < MAX_IDLE_CONNECTIONS && !this.stopping.aborted) idle.push(client);
    else client.close();
  }
}

function userOf({ url, credentials }: HostTarget): string {
  return `${new URL(url).origin} ${credentials.fingerprint}`;
}

/**
 * If `response` redirects to `suffix` of a repository to which the caller's credentials may go, this returns the URL of
 * that repository. They never go to another origin.
 */
export function allowedRedirect(
  target: HostTarget,
  asked: URL,
  response: HttpResponse,
  suffix: string,
): string | undefined {
  const next = redirectOf(asked, response);
  if (next?.origin !== asked.origin || !next.pathname.endsWith(suffix)) return undefined;
  const url = next.origin + next.pathname.slice(0, -suffix.length);
  return target.mayFollow(url) ? url : undefined;
}

export function redirectOf(
  asked: URL,
  { statusCode = 0, headers: { location } }: HttpResponse,
): URL | undefined {
  const isRedirect = Math.floor(statusCode / 100) === 3 && location && URL.canParse(location, asked.href);
  return isRedirect ? new URL(location, asked) : undefined;
}

/** Yields a response's body, and names the host if the connection fails. */
export async function* blamingHost(target: HostTarget, body: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  try {
    yield* body;
  } catch (error) {
    throw unreachable(target, error);
  }
}
