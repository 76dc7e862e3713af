// Reads and checks the JSON that Git LFS sends.
import type { IncomingMessage } from 'node:http';
import { ByteReader, printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { BatchRequest } from '../host/lfs.ts';
import { isOid, type Pointer } from '../lfs/records.ts';
import { requestBody } from './route.ts';

/** This holds a batch of 10,000 objects several times over. */
const MAX_BODY_BYTES = 4 * 2 ** 20;

export type Json = Partial<Record<string, unknown>>;

const malformed = (problem: string): DhtError =>
  new DhtError('malformed-request', `${problem}; see the specification of the Git LFS API`);

export async function readJson(request: IncomingMessage): Promise<Json> {
  const body = new ByteReader(requestBody(request));
  if (await body.fill(MAX_BODY_BYTES + 1)) {
    // The rest would block the connection.
    body.discardRest().catch(() => {});
    const data = { limit: MAX_BODY_BYTES, advice: 'lower lfs.transfer.batchSize' };
    throw new DhtError('too-large', `the request exceeds ${MAX_BODY_BYTES} bytes`, data);
  }
  let parsed: unknown;
  try {
    parsed = JSON.parse(body.buffered.toString() || '{}');
  } catch {
    throw malformed('the request is not JSON');
  }
  if (parsed && typeof parsed === 'object') return parsed;
  throw malformed('the request is not a JSON object');
}

export function optionalText(json: Json, name: string): string | undefined {
  const value = json[name] ?? undefined;
  if (value === undefined || typeof value === 'string') return value;
  throw malformed(`"${name}" must be a string`);
}

/** Returns why `value` is no pointer, if it is none. */
export function toPointer(value: unknown): Pointer | string {
  const { oid, size } = (value ?? {}) as Json;
  if (!isOid(oid)) return 'the oid must be a SHA-256 of 64 lower-case hex digits';
  return Number.isSafeInteger(size) && Number(size) >= 0
    ? { oid, size: Number(size) }
    : 'the size must be a whole number, and not negative';
}

export function parsePointer(json: Json): Pointer {
  const pointer = toPointer(json);
  if (typeof pointer === 'string') throw malformed(pointer);
  return pointer;
}

/** An object that is `refused` gets an error of its own, and the others are served. */
export function parseBatch(json: Json): { batch: BatchRequest; refused: unknown[] } {
  const { operation, objects, transfers, ref } = json;
  if (operation !== 'download' && operation !== 'upload')
    throw malformed('"operation" must be "download" or "upload"');
  if (!Array.isArray(objects)) throw malformed('"objects" must be a list');
  if (Array.isArray(transfers) && transfers.length > 0 && !transfers.includes('basic'))
    throw new DhtError('unsupported-request', 'this node has only the basic transfer; allow that in Git LFS');
  const algorithm = optionalText(json, 'hash_algo') || 'sha256';
  const name = optionalText(ref ?? {}, 'name');
  const batch: BatchRequest = { operation, objects: [], ...(name && { ref: { name } }) };
  const refused = [];
  for (const object of objects as (Json | null)[]) {
    const pointer = toPointer(object);
    const refuse = (code: number, message: string): unknown => ({
      oid: object?.oid,
      size: object?.size,
      error: { code, message },
    });
    if (algorithm !== 'sha256')
      refused.push(refuse(409, `the hash ${printable(algorithm.slice(0, 40))} is unknown; use sha256`));
    else if (typeof pointer === 'string') refused.push(refuse(422, pointer));
    else batch.objects.push(pointer);
  }
  return { batch, refused };
}
