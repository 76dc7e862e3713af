// The client's side of Git's smart HTTP protocol for `git-upload-pack`; see gitprotocol-http(5).
import { ByteReader, printable } from '../../shared/bytes.ts';
import { withoutCredentials } from '../../shared/protocol/git-url.ts';
import { HttpClient, type HttpRequest, type HttpResponse, type NetworkSettings } from './client.ts';

export const SERVICE_QUERY = '?service=git-upload-pack';
const INFO_REFS = '/info/refs';
const MAX_REDIRECTS = 5;
const MAX_EXPLANATION_BYTES = 500;
const EXPLANATION_TIMEOUT_MS = 2000;

/**
 * Talks to one repository. Its owner calls `advertisement`, again after each `followRedirect`, then `post` as often as
 * it likes, and at last `close`. The owner also decides which credentials go to which origin: those in `url` are not sent.
 */
export class SmartHttpClient {
  private http: HttpClient;
  private redirects = 0;

  constructor(
    private readonly network: NetworkSettings,
    /** The repository's URL, which a redirect changes. */
    public url: URL,
    private readonly options: Pick<HttpRequest, 'timeoutMs' | 'signal' | 'forward'>,
  ) {
    this.http = new HttpClient(network, url);
  }

  advertisement(headers: HttpRequest['headers']): Promise<HttpResponse> {
    return this.request(INFO_REFS + SERVICE_QUERY, { headers });
  }

  post(body: Buffer, headers: HttpRequest['headers']): Promise<HttpResponse> {
    const type = { 'content-type': 'application/x-git-upload-pack-request' };
    return this.request('/git-upload-pack', { headers: { ...headers, ...type }, body });
  }

  /**
   * Moves to the repository that `response` redirects to. Returns false if it is no redirect, if it is one too
   * many, if it does not lead to a repository, or if it leads from HTTPS to HTTP.
   */
  followRedirect({ statusCode = 0, headers: { location } }: HttpResponse): boolean {
    const base = `${withoutCredentials(this.url)}${INFO_REFS}`;
    if (Math.floor(statusCode / 100) !== 3 || !location || !URL.canParse(location, base)) return false;
    const next = new URL(location, base);
    if (!next.pathname.endsWith(INFO_REFS) || ![this.url.protocol, 'https:'].includes(next.protocol))
      return false;
    if (++this.redirects > MAX_REDIRECTS) return false;
    this.close();
    const pathname = next.pathname.slice(0, -INFO_REFS.length);
    this.url = Object.assign(next, { pathname, search: '', hash: '' });
    this.http = new HttpClient(this.network, this.url);
    return true;
  }

  close(): void {
    this.http.close();
  }

  private request(suffix: string, request: Partial<HttpRequest>): Promise<HttpResponse> {
    const { pathname, search } = this.url;
    const path = (pathname + search).replace(/\/$/, '') + suffix;
    return this.http.request(path, { ...this.options, ...request });
  }
}

/** Whether a smart server sent `response`, rather than a dumb one, a sign-in page or a captive portal. */
export function isSmartResponse({ headers }: HttpResponse, kind: 'advertisement' | 'result'): boolean {
  return headers['content-type']?.startsWith(`application/x-git-upload-pack-${kind}`) ?? false;
}

/** The start of a response in plain text, in which a server says what is wrong, as one line. It consumes the response. */
export async function readExplanation(response: HttpResponse): Promise<string> {
  if (!(response.headers['content-type'] ?? 'text/plain').startsWith('text/plain')) return '';
  const body = new ByteReader(response);
  const timer = setTimeout(() => response.destroy(), EXPLANATION_TIMEOUT_MS);
  await body.fill(MAX_EXPLANATION_BYTES).catch(() => {});
  clearTimeout(timer);
  return printable(
    body.buffered
      .toString('utf8', 0, MAX_EXPLANATION_BYTES)
      .trim()
      .replace(/\s*\n\s*/g, ' '),
  );
}
