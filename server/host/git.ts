import { LRUCache } from 'lru-cache';
import { createHash } from 'node:crypto';
import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import type { HttpResponse } from '../../platform/http/client.ts';
import { ByteReader, shown, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { parseObjectId, type ObjectId } from '../../shared/git/object.ts';
import { TAGS } from '../../shared/git/ref-name.ts';
import * as pkt from '../../shared/protocol/pkt-line.ts';
import type { AnnotatedTag } from '../fetch/answer.ts';
import { MIB } from '../limits.ts';
import {
  capabilitiesOf,
  hashOf,
  IDLE_TIMEOUT_MS,
  readListing,
  refsOf,
  valueOf,
} from '../mirror/transport.ts';
import { MIRRORED, mirroredRefs, readSideBand, version0Request, type Upstream } from '../mirror/upstream.ts';
import { allowedRedirect, blamingHost, MAX_REDIRECTS } from './client.ts';
import type { HostClient, HostRequest, HostTarget, RequestKind } from './client.ts';
import { unreachable, unusable } from './failures.ts';

/** A caller waits for these answers, which take a host little work. */
const QUESTION_TIMEOUT_MS = 30_000;
const INFO_REFS = '/info/refs';
/** A longer answer is not held in memory, and so serves only one caller. */
const MAX_SHARED_BYTES = MIB;
const VERSION_2 = { 'git-protocol': 'version=2' };
const SERVERS = { max: 10_000, ttl: 5 * 60_000 };

/** What a repository's advertisement says about where and how to ask it. */
interface Server {
  url: string;
  capabilities: string[];
  isVersion2: boolean;
}

interface Answer {
  /** The repository's URL after any redirects. */
  url: string;
  body: ByteReader;
}

export interface Advertisement extends Server {
  /** In version 0, the line of the first ref, if there is one. The packets of the others follow in `rest`. */
  firstLine: ByteString | undefined;
  rest: ByteReader;
}

/**
 * Asks Git hosts by smart HTTP, each time with the credentials of one caller. It never answers from memory: all that it
 * remembers of a repository is its capabilities.
 */
export class HostGit {
  private readonly servers = new LRUCache<string, Server>(SERVERS);

  constructor(private readonly client: HostClient) {}

  /** A host that lacks version 2 answers in version 0. */
  async advertisement(target: HostTarget, version: 0 | 2): Promise<Advertisement> {
    const headers = version === 2 ? VERSION_2 : {};
    const ask = (): Promise<Answer> => this.discover(target, 'git-upload-pack', headers);
    const { url, body: rest } = await this.shared(target, `advertisement ${version}`, ask);
    let first = await readLine(target, rest);
    // A section that names the service comes first. In version 2 it is optional.
    if (first?.startsWith('# service='))
      first = await pkt.readSection(rest).then(() => readLine(target, rest));
    if (first === 'version 1') first = await readLine(target, rest);
    if (first?.startsWith('ERR ')) throw unusable(target, `says: ${shown(first.slice(4, 300))}`);
    const isVersion2 = first === 'version 2';
    const capabilities = isVersion2 ? await readListing(rest) : capabilitiesOf([first ?? '']);
    const server = { url, capabilities, isVersion2 };
    // Any other redirect may end at any time, and then the old name belongs to another repository.
    if (version === 2 && [target.url, `${target.url}.git`].includes(url))
      this.servers.set(target.url, server);
    else if (url !== this.servers.get(target.url)?.url) this.servers.delete(target.url);
    return { ...server, firstLine: isVersion2 ? undefined : first, rest };
  }

  /** The host's own answer to the command `ls-refs`. */
  async lsRefs(target: HostTarget, args: ByteString[]): Promise<ByteReader> {
    const server = await this.serverOf(target);
    if (!server.isVersion2) throw unusable(target, 'no longer speaks protocol version 2; try again');
    const knowsUnborn = valueOf(server.capabilities, 'ls-refs=')?.includes('unborn');
    const known = args.filter((arg) => arg !== 'unborn' || knowsUnborn);
    return this.ask(target, server, 'refs', command(server, 'ls-refs', known));
  }

  /**
   * Throws unless the host would send these objects to the caller. It sends one round of a negotiation that cannot
   * end, so the host checks the wants and makes no pack.
   */
  async checkWants(target: HostTarget, wants: ObjectId[]): Promise<void> {
    if (wants.length === 0) return (await this.advertisement(target, 2)).rest.close();
    const server = await this.serverOf(target);
    const unknown = ['f'.repeat(wants[0].length)];
    const request = server.isVersion2
      ? command(server, 'fetch', fetchLines(wants, unknown))
      : [...version0Request(server.capabilities, wants, unknown), pkt.FLUSH as pkt.Packet];
    const answer = await this.ask(target, server, 'check', request);
    let line = (await readLine(target, answer)) ?? '';
    // JGit begins this section before it checks the wants, so only the line after that is its consent.
    if (line === 'acknowledgments') line = (await readLine(target, answer)) ?? '';
    answer.close();
    if (line === 'NAK' || line === 'ready') return;
    const message = `${target.url} refuses the fetch: ${shown(line.replace(/^ERR /, '').slice(0, 300))}`;
    throw new DhtError('object-not-found', message, { url: target.url });
  }

  /** The branches and tags that the caller sees now, and a way to download objects as that caller. */
  async upstream(target: HostTarget): Promise<Upstream> {
    const { server, lines } = await this.list(target, ['symrefs', 'unborn'], ['HEAD', ...MIRRORED]);
    const words = lines.find((line) => /^\w+ HEAD /.test(line))?.split(' ') ?? [];
    const head = server.isVersion2
      ? valueOf(words, 'symref-target:')
      : valueOf(server.capabilities, 'symref=HEAD:');
    const hash = hashOf(server.capabilities);
    const pack: Upstream['pack'] = (...args) => this.pack(target, server, ...args);
    return { hash, refs: mirroredRefs(refsOf(lines), hash), head, pack };
  }

  /** The annotated tags that the caller sees now. */
  async annotatedTags(target: HostTarget): Promise<AnnotatedTag[]> {
    const { server, lines } = await this.list(target, ['peel'], [TAGS]);
    const hash = hashOf(server.capabilities);
    const refs = refsOf(lines);
    return refs.flatMap(({ ref, oid }, at) => {
      // Version 0 gives a tag's target a line of its own.
      const next = refs.at(at + 1);
      const peeled = next?.ref === `${ref}^{}` ? next.oid : valueOf(lines[at].split(' '), 'peeled:');
      return peeled && ref.startsWith(TAGS)
        ? { id: parseObjectId(oid, hash), peeled: parseObjectId(peeled, hash) }
        : [];
    });
  }

  /** The host's advertisement for a push, as it has sent it. */
  async advertisePush(target: HostTarget, signal: AbortSignal): Promise<ByteReader> {
    return (await this.discover(target, 'git-receive-pack', {}, signal)).body;
  }

  /** Sends a push as it is, and resolves to the host's answer. */
  async push(target: HostTarget, input: ByteReader, signal: AbortSignal): Promise<ByteReader> {
    const { url } = await this.serverOf(target);
    // Like git, this states the length of a short push, which some proxies require.
    const body = (await input.fill(MIB)) ? input.rest() : input.take(input.buffered.length);
    const request = { kind: 'push', body, timeoutMs: IDLE_TIMEOUT_MS, signal } as const;
    return this.post(target, url, 'git-receive-pack', request);
  }

  /** A host that lacks version 2 lists all of its refs. */
  private async list(
    target: HostTarget,
    args: string[],
    prefixes: string[],
  ): Promise<{ server: Server; lines: ByteString[] }> {
    const read = (input: ByteReader): Promise<ByteString[]> =>
      readListing(input)
        .catch((error: unknown) => Promise.reject(unreachable(target, error)))
        .finally(() => input.close());
    const known = await this.serverOf(target);
    if (known.isVersion2) {
      const asked = [...args, ...prefixes.map((prefix) => `ref-prefix ${prefix}`)];
      return { server: known, lines: await read(await this.lsRefs(target, asked)) };
    }
    const { firstLine, rest, ...server } = await this.advertisement(target, 0);
    return { server, lines: firstLine ? [firstLine, ...(await read(rest))] : [] };
  }

  private async *pack(
    target: HostTarget,
    server: Server,
    ...[wants, haves, progress]: Parameters<Upstream['pack']>
  ): AsyncGenerator<Buffer> {
    if (wants.length === 0) return;
    const packets = server.isVersion2
      ? command(server, 'fetch', ['thin-pack', 'ofs-delta', ...fetchLines(wants, haves), 'done'])
      : [...version0Request(server.capabilities, wants, haves), 'done'];
    const [headers, body] = [server.isVersion2 ? VERSION_2 : {}, pkt.encodePackets(packets)];
    const request = { kind: 'pack', headers, body, timeoutMs: IDLE_TIMEOUT_MS } as const;
    const answer = await this.post(target, server.url, 'git-upload-pack', request);
    try {
      yield* readSideBand(answer, progress);
      // Only a connection whose response has been read to its end serves another request.
      await answer.fill(1).catch(() => {});
    } catch (error) {
      if (error instanceof DhtError && error.data?.url) throw error;
      throw unusable(target, `has not sent a whole pack: ${DhtError.from(error).message}`);
    } finally {
      answer.close();
    }
  }

  /** This may be remembered from another caller's request, so it says nothing about access. */
  async serverOf(target: HostTarget): Promise<Server> {
    const known = this.servers.get(target.url);
    if (known) return known;
    const { rest, ...server } = await this.advertisement(target, 2);
    rest.close();
    return server;
  }

  private async ask(
    target: HostTarget,
    server: Server,
    kind: RequestKind,
    packets: pkt.Packet[],
  ): Promise<ByteReader> {
    const { url, isVersion2 } = server;
    const body = pkt.encodePackets(packets);
    const request = { kind, headers: isVersion2 ? VERSION_2 : {}, body, timeoutMs: QUESTION_TIMEOUT_MS };
    const question = createHash('sha256').update(url).update(body).digest('base64');
    const send = async (): Promise<Answer> => ({
      url,
      body: await this.post(target, url, 'git-upload-pack', request),
    });
    return (await this.shared(target, question, send)).body;
  }

  private async shared(target: HostTarget, question: string, send: () => Promise<Answer>): Promise<Answer> {
    const shared = await this.client.share(target, question, async () => {
      const answer = await send();
      return { answer, isLong: await answer.body.fill(MAX_SHARED_BYTES), isTaken: false };
    });
    const { answer, isLong, isTaken } = shared;
    if (!isLong) return { url: answer.url, body: new ByteReader([answer.body.buffered]) };
    shared.isTaken = true;
    return isTaken ? send() : answer;
  }

  /** Like git, this follows redirects only for the first request of a conversation. */
  private async discover(
    target: HostTarget,
    service: string,
    given: HostRequest['headers'],
    signal?: AbortSignal,
  ): Promise<Answer> {
    const headers = { ...given, ...target.credentials.headers, 'accept-encoding': 'gzip' };
    for (let { url } = target, redirects = 0; ; redirects++) {
      const asked = new URL(`${url}${INFO_REFS}?service=${service}`);
      const request = { kind: 'refs', headers, timeoutMs: QUESTION_TIMEOUT_MS, signal } as const;
      const response = await this.client.send(target, asked, request);
      const next = redirects < MAX_REDIRECTS && allowedRedirect(target, asked, response, INFO_REFS);
      if (!next) return { url, body: await this.bodyOf(target, response, `${service}-advertisement`) };
      response.resume();
      url = next;
    }
  }

  private async post(
    target: HostTarget,
    url: string,
    service: string,
    request: HostRequest,
  ): Promise<ByteReader> {
    const headers = {
      ...request.headers,
      ...target.credentials.headers,
      'content-type': `application/x-${service}-request`,
      accept: `application/x-${service}-result`,
      'accept-encoding': 'gzip',
    };
    const response = await this.client.send(target, new URL(`${url}/${service}`), { ...request, headers });
    if (response.headers.location) this.servers.delete(target.url);
    return this.bodyOf(target, response, `${service}-result`);
  }

  private async bodyOf(target: HostTarget, response: HttpResponse, type: string): Promise<ByteReader> {
    const { statusCode, headers } = response;
    if (statusCode !== 200 || !headers['content-type']?.startsWith(`application/x-${type}`))
      return this.client.refuse(target, response);
    const decoded =
      headers['content-encoding'] === 'gzip' ? pipeline(response, createGunzip(), () => {}) : response;
    return new ByteReader(blamingHost(target, decoded));
  }
}

function command({ capabilities }: Server, name: string, args: ByteString[]): pkt.Packet[] {
  const format = capabilities.filter((each) => each.startsWith('object-format=')).slice(0, 1);
  return [`command=${name}`, ...format, pkt.DELIMITER, ...args, pkt.FLUSH];
}

function fetchLines(wants: ObjectId[], haves: ObjectId[]): ByteString[] {
  return [...wants.map((id) => `want ${id}`), ...haves.map((id) => `have ${id}`)];
}

/** Resolves to undefined for a flush packet. */
async function readLine(target: HostTarget, input: ByteReader): Promise<ByteString | undefined> {
  const packet = await pkt
    .readPacket(input)
    .catch((error: unknown) => Promise.reject(unreachable(target, error)));
  if (packet === undefined) throw unusable(target, 'has sent an empty answer');
  return typeof packet === 'string' ? packet : undefined;
}
