// What the metadata store holds about webhooks: each repository's hooks in one sealed record, and a cursor for each hook.
import { fromByteString, toByteString } from '../../../shared/bytes.ts';
import type { RefName } from '../../../shared/git/ref-name.ts';
import type { Stores } from '../../backend/installation.ts';
import type { Entry, MetadataStore, Transaction } from '../../backend/metadata-store.ts';
import { decodeEntry, encodeRecord, stored, unixTime } from '../../backend/records.ts';
import { decodeSealed, seal, SEALED } from '../../backend/sealed.ts';
import { Retries } from '../../repository/retries.ts';

export const WEBHOOKS = `${SEALED}webhooks/`;
export const CURSORS = 'webhook-cursors/';
const MAX_GAPS = 5;

export type Webhook = Pick<stored.Webhook, 'id' | 'endpoint' | 'secret' | 'rootUrl' | 'created'>;
export type Attempt = Pick<
  stored.WebhookAttempt,
  'delivery' | 'ref' | 'version' | 'time' | 'milliseconds' | 'status' | 'error'
>;
type Gap = Pick<stored.WebhookGap, 'time' | 'updates' | 'gcEpoch'>;

/** A place in a repository's updates, which are ordered by version and then by ref. */
export interface LogPosition {
  version: number;
  ref: RefName;
}

/** How far a hook has come. Its position is that of the first update which has not been delivered. */
export interface Cursor extends LogPosition {
  failures: number;
  retryAtMs: number;
  attempts: Attempt[];
  gaps: Gap[];
}

/** Names a hook among those of all repositories, in the keys of its cursor and its lock. */
export function hookName(repositoryId: string, hookId: string): string {
  return `${repositoryId}.${hookId}`;
}

export async function readWebhooks(
  { meta, keyring }: Pick<Stores, 'meta' | 'keyring'>,
  repositoryId: string,
): Promise<{ hooks: Webhook[]; revision: number }> {
  const key = WEBHOOKS + repositoryId;
  const entry = await meta.get(key);
  if (!entry) return { hooks: [], revision: 0 };
  const { hooks } = decodeSealed(stored.Webhooks, keyring, entry);
  return { hooks, revision: entry.revision };
}

export function encodeWebhooks(
  { keyring }: Pick<Stores, 'keyring'>,
  repositoryId: string,
  hooks: Webhook[],
): Uint8Array {
  return seal(keyring, WEBHOOKS + repositoryId, encodeRecord(stored.Webhooks, { hooks }));
}

/** Removes all hooks of a repository, even if their records cannot be read. */
export async function deleteWebhooks(meta: MetadataStore, repositoryId: string): Promise<void> {
  const key = WEBHOOKS + repositoryId;
  const retries = new Retries();
  for (;;) {
    const revision = (await meta.get(key))?.revision ?? 0;
    const cursors = (await cursorEntries(meta, repositoryId)).map((entry) => entry.key);
    if (revision === 0 && cursors.length === 0) return;
    if (await meta.transact({ expect: [{ key, revision }], delete: [key, ...cursors] })) return;
    await retries.wait();
  }
}

/** The cursors of one repository's hooks, or of all hooks. */
export async function cursorEntries(meta: MetadataStore, repositoryId?: string): Promise<Entry[]> {
  const entries = [];
  for await (const entry of meta.scan(CURSORS + (repositoryId ? hookName(repositoryId, '') : '')))
    entries.push(entry);
  return entries;
}

export async function readCursor(meta: MetadataStore, name: string): Promise<Cursor | undefined> {
  const entry = await meta.get(CURSORS + name);
  return entry && decodeCursor(entry);
}

export function decodeCursor(entry: Entry): Cursor {
  const { version, ref, failures, retryAtMs, attempts, gaps } = decodeEntry(stored.WebhookCursor, entry);
  return { version, ref: toByteString(ref), failures, retryAtMs, attempts, gaps };
}

export function encodeCursor(cursor: LogPosition & Partial<Cursor>): Uint8Array {
  return encodeRecord(stored.WebhookCursor, { ...cursor, ref: fromByteString(cursor.ref) });
}

/**
 * Changes a cursor by compare-and-swap. It resolves to false, and changes nothing, if the hook has been removed or
 * `lock` is no longer at its revision.
 */
export async function changeCursor(
  meta: MetadataStore,
  name: string,
  change: (cursor: Cursor) => Partial<Cursor>,
  lock?: Transaction['expect'][number],
): Promise<boolean> {
  const key = CURSORS + name;
  const retries = new Retries();
  for (;;) {
    const entry = await meta.get(key);
    if (!entry) return false;
    const cursor = decodeCursor(entry);
    const put = [{ key, value: encodeCursor({ ...cursor, ...change(cursor) }) }];
    const expect = [{ key, revision: entry.revision }, ...(lock ? [lock] : [])];
    if (await meta.transact({ expect, put })) return true;
    if (lock && (await meta.get(lock.key))?.revision !== lock.revision) return false;
    await retries.wait();
  }
}

/** Notes that a purge, which starts from a manifest with `gcEpoch`, drops `updates` that the hook has not delivered. */
export async function recordGap(
  meta: MetadataStore,
  name: string,
  updates: number,
  gcEpoch: number,
): Promise<void> {
  const gap = { time: unixTime(), updates, gcEpoch };
  await changeCursor(meta, name, ({ gaps }) => ({
    gaps: [gap, ...gaps.filter((earlier) => earlier.gcEpoch !== gcEpoch)].slice(0, MAX_GAPS),
  }));
}
