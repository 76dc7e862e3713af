// What a node says about its cached packs. Its form is checked here; git checks its truth later.
import { DhtError } from '../../shared/errors.ts';
import {
  parseObjectId,
  SHA1,
  SHA256,
  toHex,
  type HashAlgorithm,
  type ObjectId,
} from '../../shared/git/object-id.ts';
import { PACK_HEADER_BYTES } from '../../shared/pack/entry.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { pathKey } from '../client/paths.ts';
import { withoutCredentials } from '../../shared/protocol/repository-url.ts';
import { request, endedBefore, type RequestOptions } from '../remote/request.ts';
import type { Connection } from '../remote/connection.ts';

/** Far above what a node cuts. It bounds the memory of a download. */
const MAX_CHUNK_BYTES = 16 * 1024 * 1024;
const SILENCE_MS = 60_000;

/** A pack file of one repository. */
export interface PackFacts {
  /** Made of the URL and the checksum, so that no server can name another's pack. */
  id: string;
  url: string;
  name: string;
  checksum: string;
  tips: ObjectId[];
  bytes: number;
  objects: number;
  deltas: number;
  chunks: number;
  created: number;
}

export interface ListedPack {
  facts: PackFacts;
  version: string;
  chunkSizes: number[];
  servesClones: boolean;
}

export interface Listing {
  cached: ListedPack[];
  stored: { packs: number; bytes: number };
}

export function hashOf({ checksum }: Pick<PackFacts, 'checksum'>): HashAlgorithm {
  return checksum.length === SHA256.length * 2 ? SHA256 : SHA1;
}

export async function listPacks(connection: Connection, signal: AbortSignal): Promise<Listing> {
  return readListing(
    connection,
    (await request(connection, { packs: {} }, { signal, silenceMs: SILENCE_MS })).reply,
  );
}

/** Has the cluster build a new cached pack. The search for deltas may be silent for a long time. */
export async function repack(connection: Connection, options: RequestOptions): Promise<Listing> {
  return readListing(connection, (await request(connection, { repack: {} }, options)).reply);
}

function readListing(connection: Connection, reply: wire.Reply | undefined): Listing {
  if (!reply?.packs) throw endedBefore('the list of packs');
  const { cached, packs, bytes } = reply.packs;
  const url = withoutCredentials(connection.url);
  return {
    cached: (cached ?? []).map((pack) => readPack(url, pack)),
    stored: { packs: packs ?? 0, bytes: bytes ?? 0 },
  };
}

function readPack(url: string, pack: wire.CachedPack.$Properties): ListedPack {
  const checksum = pack.checksum?.length ? toHex(pack.checksum) : '';
  const hash = hashOf({ checksum });
  const chunkSizes = pack.chunkSizes ?? [];
  const bytes = chunkSizes.reduce((sum, size) => sum + size, PACK_HEADER_BYTES + hash.length);
  if (
    checksum.length !== hash.length * 2 ||
    bytes !== pack.bytes ||
    chunkSizes.some((size) => size > MAX_CHUNK_BYTES)
  )
    throw new DhtError('damaged-cached-pack', "the node's description of its cached pack does not add up");
  const facts = {
    id: pathKey(`${url} ${checksum}`),
    url,
    name: pack.name ?? '',
    checksum,
    tips: (pack.tips ?? []).map((tip) => parseObjectId(toHex(tip), hash)),
    bytes,
    objects: pack.objects ?? 0,
    deltas: pack.deltas ?? 0,
    chunks: chunkSizes.length,
    created: (pack.created ?? 0) * 1000,
  };
  return { facts, version: pack.version ?? '', chunkSizes, servesClones: pack.servesClones ?? false };
}
