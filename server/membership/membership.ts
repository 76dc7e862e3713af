import type { KeyObject } from 'node:crypto';
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { locatorOf, prove, rawPublicKey } from '../../shared/identity/proof.ts';
import { VERSION } from '../../shared/version.ts';
import type { Repositories } from '../repository/repository.ts';
import { FORMAT, stored } from '../backend/records.ts';
import type { Lease } from '../backend/metadata-store.ts';
import { ALIVE, RECORDS } from './registry.ts';

const LEASE_SECONDS = 10;
/** Changed figures are reported this often, and unchanged ones after the second. */
const REPORT_MS = 2000;
const HEARTBEAT_MS = 60_000;
const REPORTED_REPOSITORIES = 64;
/** A node that cannot say goodbye in this time leaves without. */
const GOODBYE_MS = 2000;

export interface Self {
  key: KeyObject;
  region: string;
  /** A multiaddr, or empty. */
  address: string;
  port: number;
}

/** This node's place in the registry. It registers again whenever its lease has lapsed. */
export class Membership {
  readonly locator: string;
  private readonly started = Math.floor(Date.now() / 1000);
  private readonly inTurn = pLimit(1);
  private lease: Lease | undefined;
  private last = { figures: '', at: 0 };
  private timer: NodeJS.Timeout | undefined;
  private draining = false;

  constructor(
    private readonly self: Self,
    private readonly repositories: Repositories,
  ) {
    this.locator = locatorOf(rawPublicKey(self.key));
  }

  /** What the node would report now. */
  get record(): stored.NodeRecord {
    const { caches, pins } = this.repositories.services;
    const { region, address, port } = this.self;
    return new stored.NodeRecord({
      format: FORMAT,
      ...{ locator: this.locator, name: `${hostname()}:${port}`, region, address },
      ...{ softwareVersion: VERSION, started: this.started, draining: this.draining },
      cacheBytes: caches.bytes,
      cacheCapacity: caches.capacity,
      cacheHits: caches.chunks.hits + caches.tables.hits,
      cacheMisses: caches.chunks.misses + caches.tables.misses,
      pins: pins.earliest,
      appliedVersions: this.repositories.appliedVersions(REPORTED_REPOSITORIES),
    });
  }

  prove(challenge: string): Uint8Array {
    return prove(this.self.key, challenge, this.self.address);
  }

  async join(): Promise<void> {
    await this.report();
    this.timer = setInterval(() => this.inTurn.activeCount === 0 && void this.report(), REPORT_MS);
  }

  /** From now on agents are not told of this node. */
  async drain(): Promise<void> {
    this.draining = true;
    this.last.at = 0;
    await this.report();
  }

  async leave(): Promise<void> {
    clearInterval(this.timer);
    const keys = [RECORDS + this.locator, ALIVE + this.locator];
    const goodbye = this.inTurn(async () => {
      await this.repositories.services.meta.transact({ expect: [], delete: keys });
      await this.lease?.revoke();
    });
    await Promise.race([goodbye.catch(() => {}), sleep(GOODBYE_MS, undefined, { ref: false })]);
  }

  /** A node that cannot register still serves reads, as on a full disk. */
  private report(): Promise<void> {
    return this.inTurn(() => this.write()).catch((error: unknown) =>
      this.repositories.services.log.warn({ err: error }, 'the node cannot register; it will try again'),
    );
  }

  private async write(): Promise<void> {
    const { meta } = this.repositories.services;
    const { record } = this;
    const figures = JSON.stringify(record);
    if (!this.lease || this.lease.ended.aborted) {
      this.lease = await meta.lease(LEASE_SECONDS);
      this.last.at = 0;
    }
    if (figures === this.last.figures && Date.now() - this.last.at < HEARTBEAT_MS) return;
    record.reported = Math.floor(Date.now() / 1000);
    const value = stored.NodeRecord.encode(record).finish();
    // Others watch this key, so it is written only when the set of serving nodes changes.
    const alive = { key: ALIVE + this.locator, value: Buffer.alloc(0), lease: this.lease };
    await meta.transact({
      expect: [],
      put: [{ key: RECORDS + this.locator, value }, ...(this.last.at === 0 ? [alive] : [])],
    });
    this.last = { figures, at: Date.now() };
  }
}
