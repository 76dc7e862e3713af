// While a push waits for the endpoints of its checks, a record lets the holder of one token read its objects on any node.
import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { encodeRecord, getRecord, stored, unixTime } from '../backend/records.ts';
import type { ReceivedPush } from '../push/received-push.ts';
import { decodeManifest, encodeManifest, type Manifest } from '../repository/manifest.ts';

export const PENDING_PUSHES = 'pending-pushes/';
/** The record of a node that has died goes after this time. */
const LEASE_SECONDS = 10;
/** The expiry is only a bound beside the lease, so it allows for nodes whose clocks differ. */
const CLOCK_SKEW_SECONDS = 60;

export interface PendingPush {
  /** The repository before the push, with the push's pack added. */
  manifest: Manifest;
  /** Unix seconds. */
  expires: number;
}

export interface PushToken {
  /** It is no secret. */
  id: string;
  text: string;
}

const hashOf = (text: string): Buffer => createHash('sha256').update(text).digest();

/** Finds a push's token in what a client sent. */
export function findPushToken(presented: string): PushToken | undefined {
  const match = /\bgdhp_([0-9a-f]{12})_[0-9a-f]{64}\b/.exec(presented);
  return match ? { text: match[0], id: match[1] } : undefined;
}

/**
 * Runs `work`, which takes at most `seconds`, with a token that reads the push. The request that pushes has pinned
 * the repository, so no sweep deletes the files that the record names.
 */
export async function withPushToken<T>(
  meta: MetadataStore,
  push: ReceivedPush,
  seconds: number,
  work: (token: PushToken) => Promise<T>,
): Promise<T> {
  await push.storePack();
  const { manifest } = push.latest;
  const id = randomBytes(6).toString('hex');
  const text = `gdhp_${id}_${randomBytes(32).toString('hex')}`;
  const value = encodeRecord(stored.PendingPush, {
    hash: hashOf(text),
    expires: unixTime() + seconds + CLOCK_SKEW_SECONDS,
    manifest: encodeManifest({ ...manifest, packs: manifest.packs.concat(push.pack.ref ?? []) }),
  });
  const lease = await meta.lease(LEASE_SECONDS);
  try {
    await meta.transact({ expect: [], put: [{ key: PENDING_PUSHES + id, value, lease }] });
    return await work({ id, text });
  } finally {
    // A lease that cannot be revoked expires.
    await lease.revoke().catch(() => {});
  }
}

/** Resolves to undefined if the token is wrong, or its push has been decided. */
export async function readPendingPush(
  meta: MetadataStore,
  token: PushToken,
): Promise<PendingPush | undefined> {
  const record = await getRecord(meta, PENDING_PUSHES + token.id, stored.PendingPush);
  const hash = hashOf(token.text);
  if (record?.hash.length !== hash.length || !timingSafeEqual(record.hash, hash)) return undefined;
  return { manifest: decodeManifest(record.manifest, 'a pending push'), expires: record.expires };
}
