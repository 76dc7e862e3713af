import { LRUCache } from 'lru-cache';
import pLimit from 'p-limit';
import { DhtError } from '../../shared/errors.ts';
import type { HashAlgorithm } from '../../shared/git/object-id.ts';
import type { Services } from '../services.ts';
import { blobsUnder } from '../storage/blobs.ts';
import type { Storage } from '../storage/caches.ts';
import { CommitQueue } from './commit-queue.ts';
import { Feed } from './feed.ts';
import { ManifestCell } from './manifest-cell.ts';
import { emptyManifest } from './manifest.ts';
import { Snapshot } from './snapshot.ts';

const OPEN_REPOSITORIES = 2000;

/** A node's handle on a name, whether or not a repository has it yet. */
export class Repository {
  readonly storage: Storage;
  readonly queue: CommitQueue;
  readonly feed: Feed;
  /** Runs the jobs that replace packs, one at a time. */
  readonly housekeeping = pLimit(1);
  private readonly cell: ManifestCell;

  constructor(
    readonly services: Services,
    readonly name: string,
  ) {
    this.cell = new ManifestCell(services.meta, name);
    this.storage = {
      blobs: blobsUnder(services.chunks, () => this.cell.id()),
      caches: services.caches,
      scope: name,
    };
    this.queue = new CommitQueue(this.cell, this.storage, services.workers);
    this.feed = new Feed(this.cell, () => this.snapshot());
  }

  /** The newest version that this node has seen. */
  get appliedVersion(): number | undefined {
    return this.cell.newest?.manifest.version;
  }

  /** Reads the current manifest. */
  async find(): Promise<Snapshot | undefined> {
    const current = await this.cell.read();
    return current && new Snapshot(this.storage, current.manifest, current.revision);
  }

  async snapshot(): Promise<Snapshot> {
    const snapshot = await this.find();
    if (snapshot) return snapshot;
    throw new DhtError(
      'NOT_FOUND',
      `there is no repository ${this.name}; check the URL, or push to create it`,
    );
  }

  /** What a push starts from: the current snapshot, or an empty one if it is the first. */
  async snapshotForPush(hash: HashAlgorithm): Promise<Snapshot> {
    const snapshot = (await this.find()) ?? new Snapshot(this.storage, emptyManifest(this.name, hash), 0);
    requireHash(snapshot, hash);
    return snapshot;
  }
}

export function requireHash(snapshot: Snapshot, hash: HashAlgorithm): void {
  if (snapshot.hash === hash) return;
  const formats = `${snapshot.manifest.name} uses ${snapshot.hash.name} ids and yours uses ${hash.name}`;
  throw new DhtError('INVALID', `${formats}; use a repository of the same object format`);
}

/** Opens handles by name. Two handles on one name stay correct, and only lose their shared commits. */
export function repositoryOpener(services: Services): (name: string) => Repository {
  const open = new LRUCache<string, Repository>({
    max: OPEN_REPOSITORIES,
    memoMethod: (name) => new Repository(services, name),
  });
  return (name) => open.memo(name);
}
