// Finds a JSON Web Token in what a client has presented, and checks its form, its times and its signature.
import { compactVerify, decodeJwt, decodeProtectedHeader, type createLocalJWKSet } from 'jose';
import { printable } from '../../../../shared/bytes.ts';
import { DhtError } from '../../../../shared/errors.ts';
import { count } from '../../../../shared/format.ts';
import { tryDecoding, unixTime } from '../../../backend/records.ts';
import type { Claims } from './claims.ts';

export const CLOCK_TOLERANCE_SECONDS = 30;
/** With any other, a public key or no key at all would be enough to sign. */
// prettier-ignore
const ALGORITHMS = [
  'RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512', 'ES256', 'ES384', 'ES512', 'EdDSA', 'Ed25519',
];
const MAX_SHOWN_LENGTH = 300;

/** An issuer's keys, each under a text that no other key has. */
export type PublicKeys = ReadonlyMap<string, ReturnType<typeof createLocalJWKSet>>;

export interface Jwt {
  text: string;
  /** These are only the client's word until `findSigningKey` has found a key. */
  claims: Claims;
}

/** Finds the JWTs in a user name and password or a header, whatever was pasted around them, even without a signature. */
export function findJwts(presented: string): Jwt[] {
  return (presented.match(/[\w.-]{40,}/g) ?? []).flatMap((text) => {
    const [, payload] = text.split('.');
    const claims = payload && tryDecoding(() => decodeJwt(`.${payload}.`));
    return !claims || claims instanceof DhtError ? [] : [{ text, claims }];
  });
}

export function invalidJwt(problem: string, advice: string): DhtError {
  return new DhtError('token-invalid', problem, { advice });
}

/** A claim's value as a message quotes it. */
export function shownClaim(value: unknown): string {
  const isFlat = [value].flat().every((item) => typeof item !== 'object');
  return value === undefined || !isFlat
    ? 'none'
    : printable(JSON.stringify(value).slice(0, MAX_SHOWN_LENGTH));
}

export function checkForm({ text }: Jwt): void {
  const header = tryDecoding(() => decodeProtectedHeader(text));
  if (header instanceof DhtError || text.split('.').length !== 3)
    throw invalidJwt('the JWT is cut short or altered', 'give the whole of it');
  if (ALGORITHMS.includes(header.alg ?? '')) return;
  const advice = 'have its issuer sign with a public-key algorithm, such as RS256 or ES256';
  throw invalidJwt(`the JWT's algorithm (${shownClaim(header.alg)}) is not accepted`, advice);
}

/** Throws unless the JWT is valid now. Returns the Unix time from which it is refused. */
export function checkTimes({ claims: { exp, nbf = 0 } }: Jwt): number {
  if (typeof exp !== 'number' || !Number.isFinite(exp) || typeof nbf !== 'number')
    throw invalidJwt('the JWT has no valid "exp" or "nbf"', 'have its issuer give it an expiry');
  const now = unixTime();
  const seconds = (amount: number): string => count(Math.ceil(amount), 'second');
  if (now >= exp + CLOCK_TOLERANCE_SECONDS)
    throw invalidJwt(`the JWT expired ${seconds(now - exp)} ago`, 'get a new one');
  if (now < nbf - CLOCK_TOLERANCE_SECONDS)
    throw invalidJwt(`the JWT is not valid for another ${seconds(nbf - now)}`, "check the node's clock");
  return exp + CLOCK_TOLERANCE_SECONDS;
}

/** The one of `keys` that has signed the JWT. A key that the JWT itself holds or points to is never used. */
export async function findSigningKey({ text }: Jwt, keys: PublicKeys): Promise<string | undefined> {
  for (const [name, key] of keys) {
    // This also fails for a key of another id or type, and for one that is too weak or malformed.
    const verified = await compactVerify(text, key, { algorithms: ALGORITHMS }).catch(() => undefined);
    if (verified && verified.protectedHeader.b64 !== false) return name;
  }
  return undefined;
}
