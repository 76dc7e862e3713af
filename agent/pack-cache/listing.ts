// Reads a node's list of cached packs. Only its form is checked here; git verifies a pack when it is downloaded.
import { DhtError } from '../../shared/errors.ts';
import { isObjectId, parseObjectId, SHA1, SHA256, toHex } from '../../shared/git/object.ts';
import type { HashAlgorithm, ObjectId } from '../../shared/git/object.ts';
import { PACK_HEADER_BYTES } from '../../shared/pack/entry.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { pathKey } from '../client/paths.ts';
import type { Connection } from '../remote/connection.ts';
import { endedBefore, request, type RequestOptions } from '../remote/request.ts';

/** This is far above the size of a node's chunks. It bounds the memory of a download. */
const MAX_CHUNK_BYTES = 16 * 1024 * 1024;
const SILENCE_MS = 60_000;

export interface PackMetadata {
  /** A hash of the URL and the checksum, so that no server can name another server's pack. */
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
  metadata: PackMetadata;
  version: string;
  chunkSizes: number[];
  servesClones: boolean;
}

export interface Listing {
  cached: ListedPack[];
  stored: { packs: number; bytes: number };
  repackDenied: boolean;
}

export function hashOf({ checksum }: Pick<PackMetadata, 'checksum'>): HashAlgorithm {
  return checksum.length === SHA256.length * 2 ? SHA256 : SHA1;
}

/** Checks a description that was read from a file. */
export function isPackMetadata(value: Partial<PackMetadata> | null | undefined): value is PackMetadata {
  const { id, url, name, checksum, tips, bytes, objects, deltas, chunks, created } = value ?? {};
  return (
    typeof checksum === 'string' &&
    [id, url, name].every((text) => typeof text === 'string') &&
    [bytes, objects, deltas, chunks, created].every(Number.isFinite) &&
    Array.isArray(tips) &&
    [checksum, ...tips].every((each) => typeof each === 'string' && isObjectId(each, hashOf({ checksum })))
  );
}

export async function listPacks(connection: Connection, signal: AbortSignal): Promise<Listing> {
  const { reply } = await request(connection, { packs: {} }, { signal, silenceMs: SILENCE_MS });
  return readListing(connection, reply);
}

/** Makes the cluster build a new cached pack. It has no timeout, since the search for deltas may be long and silent. */
export async function repack(connection: Connection, options: RequestOptions): Promise<Listing> {
  return readListing(connection, (await request(connection, { repack: {} }, options)).reply);
}

function readListing(connection: Connection, reply: wire.Reply | undefined): Listing {
  if (!reply?.packs) throw endedBefore('the list of packs');
  const { cached, packs, bytes, repackDenied } = reply.packs;
  return {
    cached: cached.map((pack) => readPack(connection.displayUrl, pack)),
    stored: { packs, bytes },
    repackDenied,
  };
}

function readPack(url: string, pack: wire.CachedPack): ListedPack {
  const { name, version, objects, deltas, bytes, chunkSizes, servesClones } = pack;
  const checksum = pack.checksum.length > 0 ? toHex(pack.checksum) : '';
  const hash = hashOf({ checksum });
  const total = chunkSizes.reduce((sum, size) => sum + size, PACK_HEADER_BYTES + hash.length);
  const consistent = checksum.length === hash.length * 2 && total === bytes;
  if (!consistent || chunkSizes.some((size) => size > MAX_CHUNK_BYTES))
    throw new DhtError('damaged-cached-pack', "the node's description of its cached pack is inconsistent");
  const tips = pack.tips.map((tip) => parseObjectId(toHex(tip), hash));
  const identity = { id: pathKey(`${url} ${checksum}`), url, name, checksum, created: pack.created * 1000 };
  const metadata = { ...identity, tips, bytes, objects, deltas, chunks: chunkSizes.length };
  return { metadata, version, chunkSizes, servesClones };
}
