import type { ByteReader } from '../../shared/byte-reader.ts';
import { printable, shown, toByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import {
  hashAlgorithm,
  parseObjectId,
  type HashAlgorithm,
  type ObjectId,
} from '../../shared/git/object-id.ts';
import {
  BAND_DATA,
  BAND_PROGRESS,
  encodePackets,
  FLUSH,
  readPayload,
  readSection,
} from '../../shared/protocol/pkt-line.ts';
import { BRANCHES, TAGS, type RefName } from '../../shared/git/ref-name.ts';
import type { Address } from './address.ts';
import { openHttp } from './http-line.ts';
import type { Line } from './line.ts';
import { openProcess } from './process-line.ts';

export const MIRRORED = [BRANCHES, TAGS];
const WANTED_CAPABILITIES = ['side-band-64k', 'thin-pack', 'ofs-delta'];

/** An upstream as it advertises itself now. */
export interface Upstream {
  hash: HashAlgorithm;
  /** Its branches and tags. */
  refs: Map<RefName, ObjectId>;
  head: RefName | undefined;
  /** One round, so `haves` are all that it learns. It can be called once. */
  pack(
    wants: ObjectId[],
    haves: ObjectId[],
    progress?: (line: string) => Promise<void>,
  ): AsyncIterable<Buffer>;
}

/** The node keeps no clone for git to fetch into, so it asks for the pack itself and takes it in as a push. */
export async function withUpstream<T>(
  address: Address,
  signal: AbortSignal,
  work: (upstream: Upstream) => Promise<T>,
): Promise<T> {
  signal.throwIfAborted();
  const aborter = new AbortController();
  const abort = (): void => aborter.abort();
  signal.addEventListener('abort', abort);
  let line: Line | undefined;
  async function failed(error: unknown): Promise<never> {
    signal.throwIfAborted();
    const reason =
      (await line?.complaint()) ||
      DhtError.from(error).message ||
      String((error as NodeJS.ErrnoException).code);
    // Not UNAVAILABLE, which would have an agent take this node for the faulty one.
    throw new DhtError('upstream-not-found', printable(`cannot read the upstream ${address.url}: ${reason}`));
  }
  try {
    line =
      'path' in address
        ? openProcess(address, aborter.signal)
        : await openHttp(address, aborter.signal).catch(failed);
    return await work(await readAdvertisement(line, failed).catch(failed));
  } finally {
    signal.removeEventListener('abort', abort);
    abort();
  }
}

async function readAdvertisement(line: Line, failed: (error: unknown) => Promise<never>): Promise<Upstream> {
  const { lines, end } = await readSection(line.advertisement);
  if (lines[0]?.startsWith('ERR ')) throw new Error(shown(lines[0].slice(4, 300)));
  if (end !== FLUSH) throw new Error('its list of refs is cut short');
  const capabilities = lines.at(0)?.split('\0').at(1)?.split(' ') ?? [];
  const valueOf = (start: string): string | undefined =>
    capabilities.find((each) => each.startsWith(start))?.slice(start.length);
  const format = valueOf('object-format=');
  const hash = hashAlgorithm(format ?? 'sha1');
  const refs = new Map<RefName, ObjectId>();
  for (const text of lines) {
    const [id, name = ''] = text.split(/[ \0]/, 2);
    if (MIRRORED.some((prefix) => name.startsWith(prefix)) && !name.endsWith('^{}'))
      refs.set(name, parseObjectId(id, hash));
  }

  async function* pack(
    wants: ObjectId[],
    haves: ObjectId[],
    progress?: (line: string) => Promise<void>,
  ): AsyncGenerator<Buffer> {
    if (wants.length === 0) return;
    const asked = WANTED_CAPABILITIES.filter((each) => capabilities.includes(each));
    if (format) asked.push(`object-format=${format}`);
    const packets = wants.map((id, at) => `want ${id}${at === 0 ? ` ${asked.join(' ')}` : ''}`);
    try {
      const answer = await line.request(
        encodePackets([...packets, FLUSH, ...haves.map((id) => `have ${id}`), 'done']),
      );
      yield* unband(answer, progress);
    } catch (error) {
      await failed(error);
    }
  }
  return { hash, refs, head: valueOf('symref=HEAD:'), pack };
}

async function* unband(
  answer: ByteReader,
  progress?: (line: string) => Promise<void>,
): AsyncGenerator<Buffer> {
  for (let payload; (payload = await readPayload(answer)) !== FLUSH;) {
    if (!Buffer.isBuffer(payload)) throw new Error('its pack is cut short');
    if (payload[0] === BAND_DATA) {
      // From here on the bytes are the progress.
      progress = undefined;
      yield payload.subarray(1);
    } else if (payload[0] === BAND_PROGRESS) await progress?.('Waiting for the upstream to pack\r');
    else if (!/^(ACK|NAK)/.test(toByteString(payload)))
      throw new Error(shown(toByteString(payload.subarray(0, 300))));
  }
}
