import type { GitHttpRequest, GitHttpResponse } from 'isomorphic-git';
import { setImmediate } from 'node:timers/promises';
import type { HttpResponse } from '../../platform/http/client.ts';
import { basicAuthorization, environmentProxy } from '../../platform/http/proxy.ts';
import { rateLimitWaitMs } from '../../platform/http/rate-limit.ts';
import {
  isSmartResponse,
  readExplanation,
  SERVICE_QUERY,
  SmartHttpClient,
} from '../../platform/http/smart-http.ts';
import { ByteReader, piecesOf, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { encodePackets, FLUSH, type Packet } from '../../shared/protocol/pkt-line.ts';
import type { HttpAddress } from './address.ts';
import { capabilitiesOf, IDLE_TIMEOUT_MS, readListing } from './transport.ts';
import type { RefListing, UpstreamTransport } from './transport.ts';

type Headers = Record<string, string>;

/** How Git 2.41 and later advertise an empty repository. isomorphic-git takes the older, bare flush for version 2. */
const NO_REFS = `${'0'.repeat(40)} capabilities^{}\0`;

/** Reaches an upstream by smart HTTP. It connects with the first request, and keeps the connection until `close`. */
export class HttpTransport implements UpstreamTransport {
  private readonly client: SmartHttpClient;
  private capabilities: string[] = [];

  constructor(
    private readonly address: HttpAddress,
    signal: AbortSignal,
  ) {
    const options = { timeoutMs: IDLE_TIMEOUT_MS, signal };
    this.client = new SmartHttpClient({ proxyFor: environmentProxy }, new URL(address.url), options);
  }

  /** With a `prefix` it asks for protocol version 2, in which a host sends only the refs below that. */
  async listRefs(prefix?: string): Promise<RefListing> {
    const { listServerRefs } = await import('isomorphic-git');
    const http = { request: (request: GitHttpRequest) => this.requestForLibrary(request) };
    const protocolVersion = prefix ? 2 : 1;
    const refs = await listServerRefs({ http, url: this.address.url, prefix, protocolVersion });
    for (const each of refs) each.ref = decodeNonAscii(each.ref);
    return { capabilities: this.capabilities, refs };
  }

  async request(body: Buffer, headers?: Headers): Promise<ByteReader> {
    return this.bodyOf(await this.client.post(body, this.withCredentials(headers)), 'result');
  }

  close(): void {
    this.client.close();
  }

  /**
   * Serves one request of isomorphic-git. The library has no bound on a response, takes a broken connection for the
   * end of the list and an ERR line for a ref, so it gets only a response that has been read whole and checked.
   */
  private async requestForLibrary({ url, headers, body }: GitHttpRequest): Promise<GitHttpResponse> {
    const packets = body ? await this.lsRefs(body, headers) : await this.advertisement(headers);
    const encoded = encodePackets(
      packets.map((each) => (typeof each === 'string' ? encodeNonAscii(each) : each)),
    );
    const type = { 'content-type': `application/x-git-upload-pack-${body ? 'result' : 'advertisement'}` };
    return { url, statusCode: 200, statusMessage: 'OK', headers: type, body: inTimeSlices(encoded) };
  }

  /** Follows redirects, which git too does only for this first request. */
  private async advertisement(headers?: Headers): Promise<Packet[]> {
    const response = await this.client.advertisement(this.withCredentials(headers));
    if (response.headers.location?.endsWith(SERVICE_QUERY) && this.client.followRedirect(response)) {
      this.address.checkRedirect(this.client.url);
      return this.advertisement(headers);
    }
    const input = await this.bodyOf(response, 'advertisement');
    // A section that names the service comes first. In version 2 it is optional.
    let lines = await readListing(input);
    if (lines[0] !== 'version 2') lines = await readListing(input);
    releaseConnection(input);
    this.capabilities = capabilitiesOf(lines);
    return ['# service=git-upload-pack', FLUSH, lines[0] ?? NO_REFS, ...lines.slice(1), FLUSH];
  }

  private async lsRefs(body: AsyncIterable<Uint8Array>, headers?: Headers): Promise<Packet[]> {
    const parts = [];
    for await (const part of body) parts.push(part);
    // The library names no object format after the command, and a SHA-256 repository refuses such a request.
    parts.splice(1, 0, encodePackets(this.capabilities.filter((each) => each.startsWith('object-format='))));
    const input = await this.request(Buffer.concat(parts), headers);
    const lines = await readListing(input);
    releaseConnection(input);
    return [...lines, FLUSH];
  }

  private async bodyOf(response: HttpResponse, kind: 'advertisement' | 'result'): Promise<ByteReader> {
    if (response.statusCode === 200 && isSmartResponse(response, kind)) return new ByteReader(response);
    // The body of any other success is a page, and not for whoever named the upstream to read.
    throw refusalOf(response, response.statusCode! >= 400 ? await readExplanation(response) : '');
  }

  /** The upstream's credentials go only to its own origin. A redirect may bring credentials for another. */
  private withCredentials(headers?: Headers): Headers {
    const { address, client } = this;
    const own = client.url.origin === new URL(address.url).origin ? address.authorization : '';
    const authorization = own || basicAuthorization(client.url);
    return { ...headers, ...(authorization && { authorization }) };
  }
}

function refusalOf({ statusCode: status = 0, headers }: HttpResponse, explanation: string): DhtError {
  const says = explanation && ` ("${explanation}")`;
  const retryAfterMs = rateLimitWaitMs(status, headers, explanation);
  if (retryAfterMs !== undefined)
    return new DhtError(
      'upstream-rate-limited',
      `it limits the rate of requests${says}, so the node waits as it asks`,
      { status, retryAfterMs },
    );
  const advice = 'run "git dht repo mirror" with the right URL and credentials';
  // The extension of the first release looks for "refuses the credentials" and "has no such repository".
  if (status === 401 || status === 403) {
    const problem = `it refuses the credentials, or needs some${says}`;
    return new DhtError('upstream-authentication-failed', problem, { status, advice });
  }
  if (status === 404)
    return new DhtError('upstream-repository-not-found', `it has no such repository${says}`, {
      status,
      advice,
    });
  let problem = `it answers with HTTP status ${status}${says}`;
  if (status === 200)
    problem = 'it does not answer as a Git server with the smart HTTP protocol; check its URL';
  else if (headers.location) problem = 'it redirects to something that is not the repository; check its URL';
  return new DhtError('upstream-unavailable', problem, { status });
}

/** A connection serves the next request only after the last response has been read to its end. */
function releaseConnection(input: ByteReader): void {
  input.discardRest().catch(() => {});
}

/** Lets the node serve other requests while the library parses a long list. */
async function* inTimeSlices(bytes: Buffer): AsyncGenerator<Buffer> {
  for (const piece of piecesOf(bytes)) yield await setImmediate(piece);
}

/** A ref name is any bytes, but the library reads it as UTF-8 and trims it. So it sees percent-encoded names. */
function encodeNonAscii(line: ByteString): string {
  return line.replace(/[%\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
}

function decodeNonAscii(name: string): ByteString {
  return name.replace(/%(..)/g, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
}
