import { parseObjectId, toHex, type HashAlgorithm, type ObjectId } from '../../shared/git/object-id.ts';
import type { wire } from '../../shared/wire/messages.ts';
import type { Identity } from '../repository/ref-transaction.ts';

export function idsIn(raw: readonly Uint8Array[], hash: HashAlgorithm): ObjectId[] {
  return raw.map((id) => parseObjectId(toHex(id), hash));
}

/** An empty id becomes the zero id. */
export function optionalId(raw: Uint8Array, hash: HashAlgorithm): ObjectId {
  return raw.length === 0 ? hash.zero : parseObjectId(toHex(raw), hash);
}

export function identityIn(who: wire.Identity | null | undefined): Identity {
  return { name: who?.name || 'anonymous', email: who?.email ?? '' };
}
