// What a region remembers of the federation: the addresses of admitted nodes, and who held which repository.
import { LRUCache } from 'lru-cache';
import { DhtError } from '../../shared/errors.ts';
import { Contact, Contacts } from '../../shared/generated/network.js';
import { KEY_BYTES, locatorOf } from '../../shared/identity/proof.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { decodeEntry, putRecord, tryDecoding, unixTime } from '../backend/records.ts';
import { usableAddresses } from './addresses.ts';
import { repositoryHashOf } from './topics.ts';
import type { Warnings } from './warnings.ts';

const CONTACTS = 'peers/contacts/';
const HOLDERS = 'peers/holders/';
/** Three hex digits make 4,096 slots. */
const SLOT_DIGITS = 3;
const MAX_CONTACTS_PER_REGION = 32;
export const MAX_HINTS = 16;
const REWRITE_SECONDS = 3600;
/** A node that has been away this long is forgotten, unless it is the last that is known of its region. */
const FORGET_SECONDS = 30 * 86_400;

/** Where a node may be. Only the handshake shows whether it is. */
export interface Hint {
  key: Uint8Array;
  addresses: string[];
}

export interface KnownNode extends Hint {
  locator: string;
  region: string;
  seen: number;
}

/** The hints among the contacts of a stored record or a peer's answer. */
export function hintsIn({ contacts }: Contacts): Hint[] {
  return contacts
    .slice(0, MAX_HINTS)
    .flatMap(({ key, addresses }) =>
      key?.length === KEY_BYTES ? { key, addresses: usableAddresses(addresses ?? []) } : [],
    );
}

/** A cache in memory, and behind it the metadata store, which the nodes of a region share. */
export class ContactBook {
  private readonly nodes = new Map<string, KnownNode>();
  private readonly holders = new LRUCache<string, Hint[]>({ max: 4096 });

  constructor(
    private readonly meta: MetadataStore,
    private readonly warnings: Warnings,
  ) {}

  /** The known nodes, those seen last first. */
  all(): KnownNode[] {
    return [...this.nodes.values()].sort((one, other) => other.seen - one.seen);
  }

  get(locator: string): KnownNode | undefined {
    return this.nodes.get(locator);
  }

  /** Takes in what the region's other nodes have stored, and forgets what is old. */
  async load(): Promise<void> {
    for await (const entry of this.meta.scan(CONTACTS)) {
      const record = tryDecoding(() => decodeEntry(Contact, entry));
      if (record instanceof DhtError || record.key.length !== KEY_BYTES) continue;
      const { key, region, addresses, seen } = record;
      const locator = locatorOf(key);
      if (seen > (this.nodes.get(locator)?.seen ?? 0))
        this.nodes.set(locator, { locator, key, region, addresses: usableAddresses(addresses), seen });
    }
    await this.forgetOld();
  }

  /** Notes that a node is running. It writes only if the stored record would be wrong or old. */
  async note({ key, addresses }: Hint, region: string): Promise<void> {
    const node = { locator: locatorOf(key), key, region, addresses, seen: unixTime() };
    const old = this.nodes.get(node.locator);
    const isSame = old?.region === region && old.addresses.join() === addresses.join();
    if (isSame && node.seen - old.seen < REWRITE_SECONDS) return;
    this.nodes.set(node.locator, node);
    if (await this.write(() => putRecord(this.meta, CONTACTS + node.locator, Contact, node))) return;
    node.seen -= REWRITE_SECONDS;
  }

  cachedHolders(topic: string): Hint[] {
    return this.holders.get(topic) ?? [];
  }

  async storedHolders(topic: string): Promise<Hint[]> {
    const entry = await this.meta.get(slotOf(topic));
    const record = entry && tryDecoding(() => decodeEntry(Contacts, entry));
    return record instanceof Contacts && record.topic === topic ? hintsIn(record) : [];
  }

  async noteHolders(topic: string, hints: Hint[]): Promise<void> {
    const contacts = hints.slice(0, MAX_HINTS).map(({ key, addresses }) => ({ key, addresses }));
    const names = (list: Hint[]): string => String(list.map(({ key }) => locatorOf(key)).sort());
    if (names(contacts) === names(this.cachedHolders(topic))) return;
    this.holders.set(topic, contacts);
    await this.write(() => putRecord(this.meta, slotOf(topic), Contacts, { topic, contacts }));
  }

  private async forgetOld(): Promise<void> {
    const counts = new Map<string, number>();
    for (const { locator, region, seen } of this.all()) {
      const rank = counts.get(region) ?? 0;
      counts.set(region, rank + 1);
      if (rank === 0 || (rank < MAX_CONTACTS_PER_REGION && unixTime() - seen < FORGET_SECONDS)) continue;
      this.nodes.delete(locator);
      await this.write(() => this.meta.transact({ expect: [], delete: [CONTACTS + locator] }));
    }
  }

  /** A node whose store is full or down still finds its peers. */
  private async write(work: () => Promise<unknown>): Promise<boolean> {
    try {
      await work();
      return true;
    } catch (error) {
      this.warnings.warn(`cannot store the addresses of peers (${DhtError.from(error).message})`);
      return false;
    }
  }
}

function slotOf(topic: string): string {
  return HOLDERS + repositoryHashOf(topic)?.slice(0, SLOT_DIGITS);
}
