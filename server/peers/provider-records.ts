// The DHT's records that this node keeps in memory for its peers.
import { LRUCache } from 'lru-cache';

export const RECORD_LIFETIME_MS = 45 * 60_000;
export const MAX_RECORDS = 20_000;
export const MAX_PROVIDERS = 32;

/** kad-dht names a record "/dht/provider/KEY/PEER", and asks for those of one key by the part before the peer. */
const RECORD_NAME = /^(\/dht\/provider\/\w{1,128})\/(\w{1,100})$/;

interface Pair {
  key: { toString(): string };
  value: Uint8Array;
}

/**
 * The datastore that kad-dht is given. libp2p's own would grow without a bound, and be scanned whole for each lookup.
 * This one keeps only provider records, lets them expire, and drops the least recently renewed when it is full. It lists
 * nothing for kad-dht's own renewal, which `Announcer` replaces.
 */
export class ProviderRecords {
  private readonly byKey = new LRUCache<string, Map<string, Pair & { expires: number }>>({
    maxSize: MAX_RECORDS,
    sizeCalculation: (providers) => providers.size,
  });

  get size(): number {
    return this.byKey.calculatedSize;
  }

  put(key: Pair['key'], value: Uint8Array): Pair['key'] {
    const [, prefix, peer] = RECORD_NAME.exec(key.toString()) ?? [];
    if (!prefix) throw new Error('only provider records are stored');
    const record = { key, value, expires: Date.now() + RECORD_LIFETIME_MS };
    this.replace(prefix, [...this.others(prefix, peer), [peer, record]]);
    return key;
  }

  delete(key: Pair['key']): void {
    const [, prefix, peer] = RECORD_NAME.exec(key.toString()) ?? [];
    if (prefix) this.replace(prefix, this.others(prefix, peer));
  }

  get(): never {
    throw Object.assign(new Error('only provider records are stored'), { name: 'NotFoundError' });
  }

  /** Lists the most recently renewed first. */
  query({ prefix = '' }: { prefix?: string }): Pair[] {
    return this.others(prefix)
      .map(([, record]) => record)
      .reverse();
  }

  private others(prefix: string, except?: string): [string, Pair & { expires: number }][] {
    const all = [...(this.byKey.peek(prefix) ?? [])];
    return all.filter(([peer, { expires }]) => peer !== except && expires > Date.now());
  }

  private replace(prefix: string, records: [string, Pair & { expires: number }][]): void {
    if (records.length === 0) this.byKey.delete(prefix);
    else this.byKey.set(prefix, new Map(records.slice(-MAX_PROVIDERS)));
  }
}
