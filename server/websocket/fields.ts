import { parseObjectId, toHex, type HashAlgorithm, type ObjectId } from '../../shared/git/object-id.ts';

export function idsIn(raw: readonly Uint8Array[], hash: HashAlgorithm): ObjectId[] {
  return raw.map((id) => parseObjectId(toHex(id), hash));
}

/** An empty id becomes the zero id. */
export function optionalId(raw: Uint8Array, hash: HashAlgorithm): ObjectId {
  return raw.length === 0 ? hash.zero : parseObjectId(toHex(raw), hash);
}
