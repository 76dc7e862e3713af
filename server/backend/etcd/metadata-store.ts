import '../../../shared/protobuf-runtime.ts';
import { randomInt } from 'node:crypto';
import { asBuffer } from '../../../shared/bytes.ts';
import { ignoring } from '../../../shared/errors.ts';
import { etcdserverpb as pb } from '../../../shared/generated/etcd.js';
import type { Engine } from '../engine.ts';
import { Leases } from '../leases.ts';
import { checkMetadataKey, checkTimeToLive, checkTransaction } from '../metadata-store.ts';
import type { Entry, Lease, Listener, MetadataStore, Transaction, Watch } from '../metadata-store.ts';
import { GRANT, KEEP_ALIVE, RANGE, REVOKE, TXN, type EtcdAddress } from './connection.ts';
import { EtcdMembers } from './members.ts';
import { EtcdWatcher } from './watcher.ts';

const PAGE_ENTRIES = 500;

/**
 * The metadata store of a cluster. It keeps each key in etcd under a prefix, and all reads are linearizable. It
 * connects on first use, and `close` revokes its leases.
 */
export class EtcdMetadataStore implements MetadataStore {
  readonly engine: Engine = { name: 'etcd', inspect: () => this.members.inspect() };
  private readonly members: EtcdMembers;
  private readonly watcher: EtcdWatcher;
  private readonly leases = new Leases();

  constructor(
    address: EtcdAddress,
    private readonly prefix: string,
  ) {
    this.members = new EtcdMembers(address);
    this.watcher = new EtcdWatcher(this.members, this.rangeOf(''));
  }

  async get(key: string): Promise<Entry | undefined> {
    checkMetadataKey(key);
    const { kvs } = await this.members.call(RANGE, { key: this.raw(key) });
    return kvs.length > 0 ? this.entry(kvs[0]) : undefined;
  }

  /** All pages are read at one revision, so a scan must end before etcd compacts that revision. */
  async *scan(prefix: string, limit = Infinity): AsyncGenerator<Entry> {
    const request: pb.RangeRequest.$Properties = this.rangeOf(prefix);
    for (let left = limit; left > 0;) {
      request.limit = Math.min(left, PAGE_ENTRIES);
      const { kvs, more, header } = await this.members.call(RANGE, request);
      for (const kv of kvs) yield this.entry(kv);
      if (!more) return;
      left -= kvs.length;
      request.revision ??= header.revision;
      request.key = Buffer.concat([kvs[kvs.length - 1].key, Buffer.of(0)]);
    }
  }

  async transact(transaction: Transaction): Promise<number | undefined> {
    checkTransaction(transaction);
    const { expect, put = [], delete: deletions = [] } = transaction;
    const request: pb.TxnRequest.$Properties = {
      compare: expect.map(({ key, revision }) => ({
        key: this.raw(key),
        target: pb.Compare.CompareTarget.MOD,
        modRevision: revision,
      })),
      success: [
        ...put.map(({ key, value, lease }) => ({
          requestPut: { key: this.raw(key), value, lease: lease && Number(lease.id) },
        })),
        ...deletions.map((key) => ({ requestDeleteRange: { key: this.raw(key) } })),
      ],
    };
    const { succeeded, header } = await this.members.once((member, timeoutMs) =>
      member.call(TXN, request, timeoutMs),
    );
    return succeeded ? header.revision : undefined;
  }

  async watch(key: string, changed: Listener): Promise<Watch> {
    checkMetadataKey(key);
    return this.watcher.watch(key, changed);
  }

  async lease(ttlSeconds: number): Promise<Lease> {
    checkTimeToLive(ttlSeconds);
    const { members } = this;
    // An id of etcd's choice would not fit a number. Each attempt takes a new one, since a lost one may exist.
    const { ID } = await members.retry((member, timeoutMs) =>
      member.call(GRANT, { ID: randomInt(1, 2 ** 48), TTL: ttlSeconds }, timeoutMs),
    );
    return this.leases.hold({
      id: String(ID),
      ttlMs: ttlSeconds * 1000,
      grantedAt: performance.now(),
      renew: () =>
        members.call(KEEP_ALIVE, { ID }).then(({ TTL }) => (TTL === 0 ? undefined : performance.now())),
      revoke: () => members.call(REVOKE, { ID }).then(() => {}, ignoring('NOT_FOUND')),
    });
  }

  async close(): Promise<void> {
    this.watcher.close();
    await this.leases.revokeAll();
    this.members.close();
  }

  private raw(key: string): Buffer {
    return Buffer.from(this.prefix + key);
  }

  private rangeOf(prefix: string): { key: Buffer; rangeEnd: Buffer } {
    // UTF-8 never holds the byte 0xff, so the last byte can be raised.
    const end = this.raw(prefix);
    end[end.length - 1]++;
    return { key: this.raw(prefix), rangeEnd: end };
  }

  private entry({ key, value, modRevision: revision }: pb.KeyValue): Entry {
    return { key: asBuffer(key).toString().slice(this.prefix.length), value: asBuffer(value), revision };
  }
}
