// Reads a mirror's upstream: its refs, and a pack of the objects that the mirror lacks.
import { createHash } from 'node:crypto';
import { printable, shown, toByteString, type ByteReader } from '../../shared/bytes.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import { parseObjectId, type HashAlgorithm, type ObjectId } from '../../shared/git/object.ts';
import { BRANCHES, TAGS, type RefName } from '../../shared/git/ref-name.ts';
import * as pkt from '../../shared/protocol/pkt-line.ts';
import type { Address, HttpAddress } from './address.ts';
import { HttpTransport } from './http-transport.ts';
import { openProcessTransport } from './process-transport.ts';
import { hashOf, valueOf, type RefListing, type UpstreamTransport } from './transport.ts';

/** The prefixes of the refs that a mirror follows. */
export const MIRRORED = [BRANCHES, TAGS];
/** Of each group, the first that the upstream offers is asked for. Azure DevOps refuses a client without multi_ack. */
const WANTED_CAPABILITIES = [
  ['multi_ack_detailed', 'multi_ack'],
  ['side-band-64k', 'side-band'],
  ['thin-pack'],
  ['ofs-delta'],
];

type Progress = (line: string) => Promise<void>;

/** An upstream as it has just advertised itself. */
export interface Upstream {
  hash: HashAlgorithm;
  /** Its branches and tags. */
  refs: Map<RefName, ObjectId>;
  head: RefName | undefined;
  /** Fetches a pack in one round, so the upstream learns of no common commits but `haves`. Call it at most once. */
  pack(wants: ObjectId[], haves: ObjectId[], progress?: Progress): AsyncIterable<Buffer>;
}

/** Connects to an upstream for the duration of `work`. The node has no clone for git to fetch into, so it asks itself. */
export async function withUpstream<T>(
  address: Address,
  signal: AbortSignal,
  work: (upstream: Upstream) => Promise<T>,
): Promise<T> {
  signal.throwIfAborted();
  const transport: UpstreamTransport =
    'path' in address ? openProcessTransport(address, signal) : new HttpTransport(address, signal);
  async function fail(error: unknown): Promise<never> {
    signal.throwIfAborted();
    throw unreadable(address, error, await transport.stderr?.());
  }
  try {
    return await work(await readUpstream(transport, fail).catch(fail));
  } finally {
    transport.close();
  }
}

/**
 * A hash of the upstream's branches and tags. It costs less than `withUpstream`, because in protocol version 2 a
 * host leaves out the many refs of its pull requests.
 */
export async function fingerprint(address: HttpAddress, signal: AbortSignal): Promise<string> {
  const transport = new HttpTransport(address, signal);
  try {
    const hash = createHash('sha256');
    for (const prefix of MIRRORED) hash.update(JSON.stringify((await transport.listRefs(prefix)).refs));
    return hash.digest('hex');
  } catch (error) {
    signal.throwIfAborted();
    throw unreadable(address, error);
  } finally {
    transport.close();
  }
}

/** The code is never UNAVAILABLE, on which an agent would take this node for the faulty one. */
function unreadable({ url }: Address, error: unknown, stderr = ''): DhtError {
  const failure = DhtError.from(error);
  const detail = stderr || failure.message || String((error as NodeJS.ErrnoException).code);
  const message = printable(`cannot read the upstream ${url}: ${detail}`);
  if (failure.code === 'NOT_FOUND' || hasReason(failure, 'upstream-not-allowed'))
    return failure.withMessage(message, { url });
  return new DhtError('upstream-unavailable', message, { url, cause: error });
}

async function readUpstream(
  transport: UpstreamTransport,
  fail: (error: unknown) => Promise<never>,
): Promise<Upstream> {
  const { capabilities, refs: listed } = await transport.listRefs();
  const hash = hashOf(capabilities);

  async function* pack(wants: ObjectId[], haves: ObjectId[], progress?: Progress): AsyncGenerator<Buffer> {
    if (wants.length === 0) return;
    try {
      const request = pkt.encodePackets([...version0Request(capabilities, wants, haves), 'done']);
      yield* readSideBand(await transport.request(request), progress);
    } catch (error) {
      await fail(error);
    }
  }
  return { hash, refs: mirroredRefs(listed, hash), head: valueOf(capabilities, 'symref=HEAD:'), pack };
}

export function mirroredRefs(listed: RefListing['refs'], hash: HashAlgorithm): Upstream['refs'] {
  const refs = new Map<RefName, ObjectId>();
  for (const { ref, oid } of listed)
    if (MIRRORED.some((prefix) => ref.startsWith(prefix)) && !ref.endsWith('^{}'))
      refs.set(ref, parseObjectId(oid, hash));
  return refs;
}

/** A fetch request in protocol version 0, without the `done` or the flush packet that ends it. */
export function version0Request(capabilities: string[], wants: ObjectId[], haves: ObjectId[]): pkt.Packet[] {
  const asked = WANTED_CAPABILITIES.flatMap(
    (group) => group.find((each) => capabilities.includes(each)) ?? [],
  );
  asked.push(...capabilities.filter((each) => each.startsWith('object-format=')).slice(0, 1));
  const packets = wants.map((id, at) => `want ${id}${at === 0 ? ` ${asked.join(' ')}` : ''}`);
  return [...packets, pkt.FLUSH, ...haves.map((id) => `have ${id}`)];
}

/** Yields the pack in the answer to a fetch, in either version of the protocol. */
export async function* readSideBand(input: ByteReader, progress?: Progress): AsyncGenerator<Buffer> {
  for (;;) {
    const payload = await pkt.readPayload(input);
    if (payload === pkt.FLUSH) return;
    if (!Buffer.isBuffer(payload)) throw new Error('its pack is cut short');
    if (payload[0] === pkt.BAND_DATA) {
      // Once the pack has begun, the caller reports the bytes received instead.
      progress = undefined;
      yield payload.subarray(1);
    } else if (payload[0] === pkt.BAND_PROGRESS) await progress?.('Waiting for the upstream to pack\r');
    else if (!/^(ACK|NAK|packfile)/.test(toByteString(payload)))
      throw new Error(
        shown(toByteString(payload.subarray(Number(payload[0] === pkt.BAND_ERROR), 300)).trim()),
      );
  }
}
