import { createPrivateKey, generateKeyPairSync, randomUUID, type KeyObject } from 'node:crypto';
import { mkdir, readFile } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import type { Logger } from 'pino';
import { writeAtomically } from '../../platform/atomic-file.ts';
import { printable } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { locatorOf, prove, rawPublicKey } from '../../shared/identity/proof.ts';
import { VERSION } from '../../shared/version.ts';
import type { Lease, MetadataStore } from '../backend/metadata-store.ts';
import { encodeRecord, stored, unixTime } from '../backend/records.ts';
import type { Caches } from '../odb/caches.ts';
import type { Repositories } from '../repository/repository.ts';
import { ALIVE, RECORDS } from './registry.ts';

const LEASE_SECONDS = 10;
/** A changed record is written every REPORT_MS, and an unchanged one every HEARTBEAT_MS. */
const REPORT_MS = 2000;
const HEARTBEAT_MS = 60_000;
const REPORTED_REPOSITORIES = 64;
/** A node that cannot unregister in this time stops all the same. */
const LEAVE_TIMEOUT_MS = 2000;

interface NodeIdentity {
  key: KeyObject;
  region: string;
  /** A multiaddr, or empty. */
  address: string;
  port: number;
}

/**
 * This node's entry in the registry of nodes. From `join` to `leave` it reports the node's state under a lease, and
 * registers again whenever the lease has expired. `drain` comes between them if the node stops gracefully.
 */
export class Membership {
  readonly locator: string;
  private readonly started = unixTime();
  private readonly mutex = pLimit(1);
  private lease: Lease | undefined;
  private last = { json: '', at: 0 };
  private timer: NodeJS.Timeout | undefined;
  private draining = false;

  constructor(
    private readonly self: NodeIdentity,
    private readonly meta: MetadataStore,
    private readonly observed: { caches: Caches; repositories: Repositories },
    private readonly log: Logger,
  ) {
    this.locator = locatorOf(rawPublicKey(self.key));
  }

  /** What the node would report now. */
  get record(): stored.NodeRecord {
    const { caches, repositories } = this.observed;
    const { region, address, port } = this.self;
    return new stored.NodeRecord({
      locator: this.locator,
      name: `${hostname()}:${port}`,
      region,
      address,
      softwareVersion: VERSION,
      started: this.started,
      draining: this.draining,
      cacheBytes: caches.bytes,
      cacheCapacity: caches.capacity,
      cacheHits: caches.pages.counter('hits'),
      cacheMisses: caches.pages.counter('misses'),
      pins: repositories.pins.earliest,
      appliedVersions: repositories.appliedVersions(REPORTED_REPOSITORIES),
    });
  }

  prove(challenge: string, certificate?: Uint8Array): Uint8Array {
    return prove(this.self.key, challenge, this.self.address, certificate);
  }

  async join(): Promise<void> {
    await this.report();
    this.timer = setInterval(() => this.mutex.activeCount === 0 && void this.report(), REPORT_MS);
  }

  /** Takes this node off the list that agents are given. */
  async drain(): Promise<void> {
    this.draining = true;
    this.last.at = 0;
    await this.report();
  }

  async leave(): Promise<void> {
    clearInterval(this.timer);
    const keys = [RECORDS + this.locator, ALIVE + this.locator];
    const unregistering = this.mutex(async () => {
      await this.meta.transact({ expect: [], delete: keys });
      await this.lease?.revoke();
    });
    await Promise.race([unregistering.catch(() => {}), sleep(LEAVE_TIMEOUT_MS, undefined, { ref: false })]);
  }

  /** A node that cannot register still serves reads, as on a full disk. */
  private report(): Promise<void> {
    return this.mutex(() => this.write()).catch((error: unknown) =>
      this.log.warn({ err: error }, 'the node cannot register; it will try again'),
    );
  }

  private async write(): Promise<void> {
    const { meta, record } = this;
    const json = JSON.stringify(record);
    if (!this.lease || this.lease.ended.aborted) {
      this.lease = await meta.lease(LEASE_SECONDS);
      this.last.at = 0;
    }
    if (json === this.last.json && Date.now() - this.last.at < HEARTBEAT_MS) return;
    record.reported = unixTime();
    const value = encodeRecord(stored.NodeRecord, record);
    // Others watch this key, so it is written only when the set of serving nodes changes.
    const alive = { key: ALIVE + this.locator, value: Buffer.alloc(0), lease: this.lease };
    await meta.transact({
      expect: [],
      put: [{ key: RECORDS + this.locator, value }, ...(this.last.at === 0 ? [alive] : [])],
    });
    this.last = { json, at: Date.now() };
  }
}

/**
 * The private key of the node on this host and port, which is made on first use. Nodes that share a data
 * folder, or were cloned from one disk image, thus have keys of their own.
 */
export async function loadNodeKey(folder: string, port: number): Promise<KeyObject> {
  const path = join(folder, `${hostname().replace(/[^\w.-]/g, '_')}-${port}.pem`);
  try {
    const key = createPrivateKey(await readFile(path));
    if (key.asymmetricKeyType === 'ed25519') return key;
    throw new Error('it is not an Ed25519 key');
  } catch (cause) {
    if (hasCode(cause, 'ENOENT')) return createKey(folder, path);
    const problem = printable(`cannot use the node's key ${path} (${DhtError.from(cause).message})`);
    throw new DhtError('invalid-key-file', `${problem}; delete the file, and the node makes a new one`, {
      path,
    });
  }
}

async function createKey(folder: string, path: string): Promise<KeyObject> {
  const { privateKey } = generateKeyPairSync('ed25519');
  await mkdir(folder, { recursive: true, mode: 0o700 });
  const options = { temporary: join(folder, `${randomUUID()}.tmp`), mode: 0o600, flush: true };
  await writeAtomically(path, privateKey.export({ type: 'pkcs8', format: 'pem' }), options);
  return privateKey;
}
