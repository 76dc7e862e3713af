// What the metadata store holds about a mirror: its settings, and the outcome of its last sync.
import { asBuffer } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { ago } from '../../shared/format.ts';
import type { Stores } from '../backend/installation.ts';
import type { Keyring } from '../backend/keyring.ts';
import type { Entry, MetadataStore } from '../backend/metadata-store.ts';
import {
  decodeEntry,
  decodeRecord,
  encodeRecord,
  getRecord,
  stored,
  tryDecoding,
} from '../backend/records.ts';
import type { Problem } from '../repository/problems.ts';
import type { Repository } from '../repository/repository.ts';

export const MIRRORS = 'mirrors/';
export const SYNCS = 'syncs/';

export interface StoredSettings {
  /** With its credentials, if it has any. */
  upstream: string;
  webhookSecret: string;
  intervalSeconds: number;
}

/** The settings of mirrors, by repository id. They hold secrets, so with a keyring they are stored encrypted. */
export class SettingsStore {
  private readonly meta: MetadataStore;
  private readonly keyring: Keyring | undefined;

  constructor({ meta, keyring }: Pick<Stores, 'meta' | 'keyring'>) {
    this.meta = meta;
    this.keyring = keyring;
  }

  async read(id: string | undefined): Promise<StoredSettings | undefined> {
    const entry = id === undefined ? undefined : await this.meta.get(MIRRORS + id);
    return entry && this.decode(entry);
  }

  async write(id: string, settings: StoredSettings): Promise<void> {
    const key = MIRRORS + id;
    await this.meta.transact({ expect: [], put: [{ key, value: this.encode(key, settings) }] });
  }

  /** Encrypts the settings that the first release has stored in the clear. */
  async encryptAll(): Promise<void> {
    if (!this.keyring) return;
    const entries: Entry[] = [];
    for await (const entry of this.meta.scan(MIRRORS)) entries.push(entry);
    for (const entry of entries) {
      const { key, revision } = entry;
      const record = tryDecoding(() => decodeEntry(stored.Mirror, entry));
      if (record instanceof DhtError || record.encrypted.length > 0) continue;
      // If this loses, another node has just done the same.
      await this.meta.transact({
        expect: [{ key, revision }],
        put: [{ key, value: this.encode(key, record) }],
      });
    }
  }

  decode({ key, value }: Pick<Entry, 'key' | 'value'>): StoredSettings {
    const record = decodeRecord(stored.Mirror, value, `the record ${key}`);
    if (record.encrypted.length === 0) return record;
    if (!this.keyring)
      throw new DhtError('keys-required', `the record ${key} is encrypted; give its keys with --keys`);
    return decodeRecord(
      stored.Mirror,
      this.keyring.decrypt(key, asBuffer(record.encrypted), 'record'),
      `the record ${key}`,
    );
  }

  encode(key: string, { upstream, webhookSecret, intervalSeconds }: StoredSettings): Uint8Array {
    const clear = encodeRecord(stored.Mirror, { upstream, webhookSecret, intervalSeconds });
    // A node of the first release still polls at the interval, and would do so without a pause if it read none.
    return this.keyring
      ? encodeRecord(stored.Mirror, { encrypted: this.keyring.encrypt(key, clear), intervalSeconds })
      : clear;
  }
}

export async function lastSync(meta: MetadataStore, repository: Repository): Promise<stored.MirrorSync> {
  const key = SYNCS + (await repository.id());
  return (await getRecord(meta, key, stored.MirrorSync)) ?? new stored.MirrorSync();
}

/** A line for those who fetch from a mirror with these problems, or the empty string. */
export function mirrorWarning(problems: Problem[]): string {
  const lines = problems.map(({ kind, message, since }) => {
    if (kind === 'mirror-refs') return `warning: in this mirror, ${message}\n`;
    const state = since ? `was last in sync ${ago(since * 1000)}` : 'has never been in sync';
    return kind === 'mirror' ? `warning: this mirror ${state}: ${message}\n` : '';
  });
  return lines.join('');
}
