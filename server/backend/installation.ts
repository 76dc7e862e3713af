import { randomUUID } from 'node:crypto';
import { DhtError, ignoring } from '../../shared/errors.ts';
import type { ChunkStore } from './chunk-store.ts';
import { isEncrypted, type Keyring } from './keyring.ts';
import type { MetadataStore } from './metadata-store.ts';
import { decodeRecord, encodeRecord, stored } from './records.ts';

export const INSTALLATION_KEY = 'installation';
/** The chunk store has one file under this prefix, named by the installation's id. */
const MARKERS = 'installations/';

const mismatch = (problem: string): DhtError => new DhtError('store-mismatch', `the chunk store ${problem}`);

export interface Stores {
  meta: MetadataStore;
  chunks: ChunkStore;
  /** The keys with which `chunks` encrypts. They also encrypt the secrets in the metadata store. */
  keyring?: Keyring;
}

/**
 * Makes sure that two stores belong together, pairs them if both are new, and returns their id. A node with
 * the wrong bucket or keys would acknowledge pushes that no other node can read.
 */
export async function checkInstallation({ meta, chunks }: Stores): Promise<string> {
  for (;;) {
    const entry = await meta.get(INSTALLATION_KEY);
    const record = entry && decodeRecord(stored.Installation, entry.value, 'the record of the installation');
    if (record?.paired) {
      await checkMarker(chunks, record.id);
      return record.id;
    }
    // Pairing stores the id, then the marker, then `paired`, so that nodes agree after a race or a crash.
    const id = record?.id ?? randomUUID();
    const markers: string[] = [];
    for await (const { key } of chunks.list(MARKERS)) markers.push(key);
    if (markers.some((key) => key !== MARKERS + id)) {
      if (!record && (await meta.get(INSTALLATION_KEY))) continue;
      throw mismatch('belongs to another metadata store; check their addresses, or use an empty one');
    }
    const value = encodeRecord(stored.Installation, { id, paired: record !== undefined });
    if (record && markers.length === 0) await chunks.put(MARKERS + id, value);
    await meta.transact({
      expect: [{ key: INSTALLATION_KEY, revision: entry?.revision ?? 0 }],
      put: [{ key: INSTALLATION_KEY, value }],
    });
  }
}

async function checkMarker(chunks: ChunkStore, id: string): Promise<void> {
  const marker = await chunks.get(MARKERS + id).catch(ignoring('NOT_FOUND'));
  if (!marker) throw mismatch('is not the one that the metadata store was used with; check their addresses');
  if (isEncrypted(marker))
    throw new DhtError('keys-required', 'the chunk store is encrypted; give its keys with --keys');
}
