import type { IKeyValue, IRangeRequest, ITxnRequest } from 'etcd3';
import { asBuffer } from '../../../shared/bytes.ts';
import type { Engine } from '../engine.ts';
import { EtcdLease } from './lease.ts';
import { EtcdMembers, type EtcdAddress } from './members.ts';
import { EtcdWatcher, type KeyRange } from './watcher.ts';
import { checkMetadataKey, checkTimeToLive, checkTransaction } from '../metadata-checks.ts';
import type { Entry, Lease, Listener, MetadataStore, Transaction, Watch } from '../metadata-store.ts';

const PAGE_ENTRIES = 500;

/** The metadata store of a cluster. Its keys are etcd's, after a prefix. All reads are linearizable. */
export class EtcdMetadataStore implements MetadataStore {
  readonly engine: Engine = { name: 'etcd', inspect: () => this.members.inspect() };
  private readonly members: EtcdMembers;
  private readonly watcher: EtcdWatcher;
  private readonly leases = new Set<Lease>();

  constructor(
    address: EtcdAddress,
    private readonly prefix: string,
  ) {
    this.members = new EtcdMembers(address);
    this.watcher = new EtcdWatcher(this.members, this.rangeOf(''));
  }

  async get(key: string): Promise<Entry | undefined> {
    checkMetadataKey(key);
    const { kvs } = await this.members.read((client, options) =>
      client.kv.range({ key: this.raw(key) }, options),
    );
    return kvs.length > 0 ? this.entry(kvs[0]) : undefined;
  }

  /** All pages are read at one revision, so a scan must end before etcd compacts that. */
  async *scan(prefix: string): AsyncGenerator<Entry> {
    const request: IRangeRequest = { ...this.rangeOf(prefix), limit: PAGE_ENTRIES };
    for (;;) {
      const { kvs, more, header } = await this.members.read((client, options) =>
        client.kv.range(request, options),
      );
      for (const kv of kvs) yield this.entry(kv);
      if (!more) return;
      request.revision ??= header.revision;
      request.key = Buffer.concat([kvs[kvs.length - 1].key, Buffer.of(0)]);
    }
  }

  async transact(transaction: Transaction): Promise<number | undefined> {
    checkTransaction(transaction);
    const { expect, put = [], delete: deletions = [] } = transaction;
    const request: ITxnRequest = {
      compare: expect.map(({ key, revision }) => ({
        key: this.raw(key),
        target: 'Mod',
        result: 'Equal',
        mod_revision: revision,
      })),
      success: [
        ...put.map(({ key, value, lease }) => ({
          request_put: { key: this.raw(key), value: asBuffer(value), lease: lease?.id },
        })),
        ...deletions.map((key) => ({ request_delete_range: { key: this.raw(key) } })),
      ],
    };
    const { succeeded, header } = await this.members.write((client, options) =>
      client.kv.txn(request, options),
    );
    return succeeded ? Number(header.revision) : undefined;
  }

  async watch(key: string, changed: Listener): Promise<Watch> {
    checkMetadataKey(key);
    return this.watcher.watch(key, changed);
  }

  async lease(ttlSeconds: number): Promise<Lease> {
    checkTimeToLive(ttlSeconds);
    const lease = await EtcdLease.grant(this.members, ttlSeconds);
    this.leases.add(lease);
    lease.ended.addEventListener('abort', () => this.leases.delete(lease));
    return lease;
  }

  async close(): Promise<void> {
    this.watcher.close();
    // One that cannot be revoked lapses.
    await Promise.allSettled([...this.leases].map((lease) => lease.revoke()));
    this.members.close();
  }

  private raw(key: string): Buffer {
    return Buffer.from(this.prefix + key);
  }

  private rangeOf(prefix: string): KeyRange {
    // UTF-8 never holds the byte 0xff, so the last byte can be raised.
    const end = this.raw(prefix);
    end[end.length - 1]++;
    return { key: this.raw(prefix), range_end: end };
  }

  private entry({ key, value, mod_revision }: IKeyValue): Entry {
    return { key: key.toString().slice(this.prefix.length), value, revision: Number(mod_revision) };
  }
}
