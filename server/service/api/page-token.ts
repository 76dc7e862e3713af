// The token for the next page of a list. It names objects by their ids, so any node can go on, whatever has been pushed
// since. It is no secret and grants nothing: its checksum only finds a token that was cut, or meant for another list.
import { createHash } from 'node:crypto';
import { fromByteString, toByteString, type ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import type { ObjectType } from '../../../shared/git/object.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import type { ObjectDatabase } from '../../odb/object-database.ts';

const FORMAT = '1';

/** `list` names the operation, and the parameters that all its pages must share. */
export function encodeToken(list: string, bytes: ByteString, numbers: readonly number[] = []): string {
  const body = `${fromByteString(bytes).toString('base64url')}.${numbers.join('-')}`;
  return `${FORMAT}.${body}.${createHash('sha256').update(`${list} ${body}`).digest('base64url').slice(0, 8)}`;
}

export function decodeToken(list: string, token: string): { bytes: ByteString; numbers: number[] } {
  const [, encoded = '', listed = ''] = token.split('.');
  const bytes = toByteString(Buffer.from(encoded, 'base64url'));
  const numbers = listed ? listed.split('-').map(Number) : [];
  if (numbers.every(Number.isSafeInteger) && encodeToken(list, bytes, numbers) === token)
    return { bytes, numbers };
  throw invalidToken('is not one of this list', 'send it unchanged, with the parameters of the first page');
}

export function encodeObjects(objects: ObjectDatabase, positions: readonly Position[]): ByteString {
  return positions.map((position) => toByteString(objects.rawId(position))).join('');
}

/** There must be at least `min` of them. */
export function decodeObjects(
  objects: ObjectDatabase,
  bytes: ByteString,
  type: ObjectType,
  min: number,
): Position[] {
  const [raw, { length }] = [fromByteString(bytes), objects.hash];
  const positions = [];
  for (let at = 0; at < Math.max(raw.length, min * length); at += length) {
    const position = at + length <= raw.length ? objects.findRaw(raw, at) : undefined;
    if (position === undefined || objects.type(position) !== type)
      throw invalidToken(
        'names an object that this repository does not have',
        'start again from the first page',
      );
    positions.push(position);
  }
  return positions;
}

function invalidToken(problem: string, advice: string): DhtError {
  return new DhtError('invalid-page-token', `the page token ${problem}`, { advice });
}
