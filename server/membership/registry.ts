import { DhtError } from '../../shared/errors.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { decodeEntry, stored, tryDecoding } from '../backend/records.ts';

/** Key prefixes of the nodes' records, and of the keys that exist for as long as their leases. */
export const RECORDS = 'nodes/';
export const ALIVE = 'alive/';

/** A node whose lease has expired is shown as down for this long. */
const SHOWN_AS_DOWN_SECONDS = 15 * 60;

export interface Peer {
  record: stored.NodeRecord;
  state: 'up' | 'draining' | 'down';
}

/** Lists the registered nodes in the order of their locators, and deletes the records of those long down. */
export async function readRegistry(meta: MetadataStore): Promise<Peer[]> {
  const peers: Peer[] = [];
  const entries = [];
  for await (const entry of meta.scan(RECORDS)) entries.push(entry);
  const alive = new Set<string>();
  for await (const { key } of meta.scan(ALIVE)) alive.add(key.slice(ALIVE.length));
  for (const entry of entries) {
    const { key, revision } = entry;
    const record = tryDecoding(() => decodeEntry(stored.NodeRecord, entry));
    if (record instanceof DhtError) {
      // A running node's record holds its pins, so it must not be ignored. That node soon writes it again.
      if (alive.has(key.slice(RECORDS.length))) throw record;
      continue;
    }
    if (alive.has(record.locator)) peers.push({ record, state: record.draining ? 'draining' : 'up' });
    else if (!record.draining && Date.now() / 1000 - record.reported < SHOWN_AS_DOWN_SECONDS)
      peers.push({ record, state: 'down' });
    else await meta.transact({ expect: [{ key, revision }], delete: [key] });
  }
  return peers;
}

export async function servingNodes(meta: MetadataStore): Promise<stored.NodeRecord[]> {
  return (await readRegistry(meta)).filter(({ state }) => state === 'up').map(({ record }) => record);
}
