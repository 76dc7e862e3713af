import { createHash, randomBytes } from 'node:crypto';
import { DhtError } from '../../../shared/errors.ts';
import type { Entry, MetadataStore } from '../../backend/metadata-store.ts';
import { decodeEntry, encodeRecord, stored, tryDecoding, unixTime } from '../../backend/records.ts';
import { requireRootRegion } from '../../regions/records.ts';
import type { Credential } from './caller.ts';

/** This key is written with every change to the stored credentials, so that a node has one key to watch. It is never deleted. */
export const ACCESS_KEY = 'access';
export const TOKENS = 'tokens/';
/** Every transaction that changes a stored credential puts this too. */
export const ACCESS_MARK = { key: ACCESS_KEY, value: encodeRecord(stored.AccessMark, {}) };

export interface Token extends Credential {
  hash: Uint8Array;
  grants: string[];
  /** Unix seconds. */
  created: number;
}

/** A token is 256 random bits, so a fast hash is enough to keep it secret. */
export function hashToken(text: string): Buffer {
  return createHash('sha256').update(text).digest();
}

/** Finds a token in what a client sent, whatever was pasted around it. Without one, it returns the text as it is. */
export function findToken(text: string): string {
  return /\bgdht_[0-9a-f]{12}_[0-9a-f]{64}\b/.exec(text)?.[0] ?? text;
}

/** The id within a token's text, which is no secret. */
export function tokenId(text: string): string | undefined {
  return /^gdht_([0-9a-f]{12})_[0-9a-f]{64}$/.exec(text)?.[1];
}

/** Returns the token's text, which is stored nowhere. */
export async function createToken(
  meta: MetadataStore,
  token: Pick<Token, 'name' | 'grants' | 'expires'>,
): Promise<string> {
  await requireRootRegion(meta);
  for (;;) {
    const id = randomBytes(6).toString('hex');
    const text = `gdht_${id}_${randomBytes(32).toString('hex')}`;
    const value = encodeRecord(stored.Token, { ...token, hash: hashToken(text), created: unixTime() });
    const key = TOKENS + id;
    if (await meta.transact({ expect: [{ key, revision: 0 }], put: [{ key, value }, ACCESS_MARK] }))
      return text;
  }
}

async function readToken(meta: MetadataStore, id: string): Promise<Token | undefined> {
  const entry = await meta.get(TOKENS + id);
  return entry && decodeToken(entry);
}

export async function listTokens(meta: MetadataStore): Promise<Token[]> {
  const tokens: Token[] = [];
  for await (const entry of meta.scan(TOKENS)) tokens.push(decodeToken(entry));
  return tokens.sort((a, b) => a.created - b.created);
}

export async function revokeToken(meta: MetadataStore, id: string): Promise<Token> {
  await requireRootRegion(meta);
  // The argument may be a whole token, so the message does not repeat it.
  if (!/^[0-9a-f]{12}$/.test(id))
    throw new DhtError('invalid-argument', 'a token id is 12 hex digits; "token list" shows them');
  const token = await readToken(meta, id);
  if (!token)
    throw new DhtError('token-not-found', `there is no token ${id}; "token list" shows them`, { id });
  await meta.transact({ expect: [], put: [ACCESS_MARK], delete: [TOKENS + id] });
  return token;
}

/** A record that cannot be read becomes a token that nobody has, so that it can still be listed and revoked. */
export function decodeToken(entry: Entry): Token {
  const record = tryDecoding(() => decodeEntry(stored.Token, entry));
  const { name, hash, grants, created, expires } =
    record instanceof DhtError
      ? new stored.Token({ name: `(${record.message})`, hash: Buffer.alloc(32) })
      : record;
  return { kind: 'token', id: entry.key.slice(TOKENS.length), name, hash, grants, created, expires };
}
