import { LRUCache } from 'lru-cache';
import { DhtError } from '../../shared/errors.ts';
import type { HashAlgorithm } from '../../shared/git/object-id.ts';
import type { Services } from '../services.ts';
import { filesUnder } from '../odb/stored-files.ts';
import type { Storage } from '../odb/caches.ts';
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
  private readonly cell: ManifestCell;

  constructor(
    readonly services: Services,
    readonly name: string,
  ) {
    this.cell = new ManifestCell(services.meta, name);
    this.storage = {
      blobs: filesUnder(services.chunks, () => this.cell.id()),
      caches: services.caches,
      scope: name,
    };
    this.queue = new CommitQueue(this.cell, this.storage, services.workers);
    this.feed = new Feed(this.cell, () => this.snapshot());
  }

  /** The name has since passed to another repository or to none, and must be opened again. */
  get stale(): boolean {
    return this.cell.stale;
  }

  /** Once the repository has been read, or a blob put. */
  get knownId(): string | undefined {
    return this.cell.knownId;
  }

  id(): Promise<string> {
    return this.cell.id();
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
    throw noSuchRepository(this.name);
  }

  /** What the first push starts from. */
  emptySnapshot(hash: HashAlgorithm): Snapshot {
    return new Snapshot(this.storage, emptyManifest(this.name, hash), 0);
  }
}

export function noSuchRepository(name: string): DhtError {
  return new DhtError(
    'repository-not-found',
    `there is no repository ${name}; check the URL, or push to create it`,
  );
}

/** A node's open handles. Two handles on one name stay correct, and only lose their shared commits. */
export class Repositories {
  private readonly handles = new LRUCache<string, Repository>({
    max: OPEN_REPOSITORIES,
    memoMethod: (name) => new Repository(this.services, name),
  });

  constructor(readonly services: Services) {}

  open(name: string): Repository {
    return this.handles.memo(name, { forceRefresh: this.handles.peek(name)?.stale });
  }

  /** By name, for the `count` that were used last. */
  appliedVersions(count: number): Record<string, number> {
    const versions: [string, number][] = [];
    for (const { name, appliedVersion, stale } of this.handles.values()) {
      if (appliedVersion !== undefined && !stale && versions.push([name, appliedVersion]) === count) break;
    }
    return Object.fromEntries(versions);
  }
}
