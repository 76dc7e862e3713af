import { LRUCache } from 'lru-cache';
import { DhtError } from '../../shared/errors.ts';
import type { HashAlgorithm } from '../../shared/git/object.ts';
import type { DiskCache } from '../backend/disk-cache.ts';
import type { Stores } from '../backend/installation.ts';
import type { Caches, Storage } from '../odb/caches.ts';
import { filesUnder, type StoredFiles } from '../odb/stored-files.ts';
import type { Workers } from '../worker/workers.ts';
import { CommitQueue } from './commit-queue.ts';
import { ManifestFeed } from './manifest-feed.ts';
import { ManifestStore } from './manifest-store.ts';
import { emptyManifest, type Manifest } from './manifest.ts';
import { findNewName } from './name-index.ts';
import { findSimilarName } from './similar-names.ts';
import { Snapshot } from './snapshot.ts';

const OPEN_REPOSITORIES = 2000;

/** Long work on one repository, such as a repack or a mirror's sync. */
export interface Job {
  repository: Repository;
  signal: AbortSignal;
  /** Receives progress lines if a user asked for the job. Such a job waits for a lock that another node holds. */
  progress?: (line: string, receivedBytes?: number) => Promise<void>;
}

/** What the client that asks for a job contributes to it. */
export type JobControl = Omit<Job, 'repository'>;

/** What all repositories of a node share. */
interface SharedParts extends Stores {
  /** Only a node with a remote chunk store has one. */
  disk: DiskCache | undefined;
  caches: Caches;
  workers: Workers;
  pins: Pins;
}

/**
 * A node's handle on a repository name, whether or not a repository has that name yet. It reads snapshots and
 * commits changes. Once the repository is renamed or deleted the handle is `stale`, and the name must be opened again.
 */
export class Repository {
  readonly storage: Storage;
  /** The stored files as the chunk store has them, without the disk cache. */
  readonly originals: StoredFiles;
  readonly queue: CommitQueue;
  readonly feed: ManifestFeed;
  private readonly manifests: ManifestStore;

  constructor(
    readonly name: string,
    private readonly shared: SharedParts,
  ) {
    const { meta, chunks, disk, caches, workers } = shared;
    this.manifests = new ManifestStore(meta, name);
    this.storage = { files: filesUnder(chunks, () => this.id(), disk), caches, scope: name };
    this.originals = filesUnder(chunks, () => this.id());
    this.queue = new CommitQueue(this.manifests, this.storage, workers);
    this.feed = new ManifestFeed(this.manifests, () => this.snapshot());
  }

  get stale(): boolean {
    return this.manifests.stale;
  }

  /** The id is known once the repository has been read, or a file has been stored for it. */
  get knownId(): string | undefined {
    return this.manifests.knownId;
  }

  id(): Promise<string> {
    return this.manifests.id();
  }

  /** The newest version that this node has seen. */
  get appliedVersion(): number | undefined {
    return this.manifests.newest?.manifest.version;
  }

  async find(): Promise<Snapshot | undefined> {
    const current = await this.manifests.read();
    return current && new Snapshot(this.storage, current.manifest, current.revision);
  }

  async snapshot(): Promise<Snapshot> {
    const snapshot = await this.find();
    if (snapshot) return snapshot;
    throw noSuchRepository(this.name);
  }

  /** The snapshot from which the first push starts. */
  emptySnapshot(hash: HashAlgorithm, term = 0): Snapshot {
    return new Snapshot(this.storage, emptyManifest(this.name, hash, term), 0);
  }

  /** Stores a manifest whose files are there already, as a replica does. Resolves to false if `base` is not the newest. */
  async replace(base: Snapshot, manifest: Manifest): Promise<boolean> {
    return (await this.manifests.swap(base, manifest, false)) !== undefined;
  }

  /** Keeps sweeps from deleting the snapshot's files, and any new ones, until the returned function is called. */
  pin(snapshot: Snapshot | undefined): () => void {
    return this.shared.pins.hold(this, snapshot?.manifest.sweepEpoch ?? 0);
  }

  async whilePinned<T>(snapshot: Snapshot, work: () => Promise<T>): Promise<T> {
    const unpin = this.pin(snapshot);
    return work().finally(unpin);
  }

  /** Deletes stored files that no manifest has ever named. */
  async discardFiles(names: Iterable<string>): Promise<void> {
    const id = this.knownId;
    const { chunks, disk } = this.shared;
    if (id)
      for (const name of names)
        await Promise.all([chunks, disk].map(async (store) => store?.delete(`${id}/${name}`)));
  }
}

export function noSuchRepository(repository: string): DhtError {
  const message = `there is no repository ${repository}; check the URL, or push to create it`;
  return new DhtError('repository-not-found', message, { repository });
}

export function renamed(repository: string, newName: string): DhtError {
  const message = `the repository ${repository} was renamed to ${newName}; use its new URL`;
  return new DhtError('repository-renamed', message, { repository, newName });
}

/**
 * A node's most recently used handles. A handle that was evicted stays correct beside a new one for the same name;
 * the two only do not group their commits.
 */
export class Repositories {
  readonly pins: Pins;
  private readonly handles: LRUCache<string, Repository>;

  constructor(private readonly shared: SharedParts) {
    this.pins = shared.pins;
    const memoMethod = (name: string): Repository => new Repository(name, shared);
    this.handles = new LRUCache({ max: OPEN_REPOSITORIES, memoMethod });
  }

  open(name: string): Repository {
    const isStale = this.handles.peek(name)?.stale;
    // A replica that is made again has the same files under another id, and cached indexes know where the old ones were.
    if (isStale) this.shared.caches.pages.advance('localFiles');
    return this.handles.memo(name, { forceRefresh: isStale });
  }

  /** Reads what has the name now, with a handle that is not stale. */
  async find(name: string): Promise<{ repository: Repository; snapshot: Snapshot | undefined }> {
    for (;;) {
      const repository = this.open(name);
      const snapshot = await repository.find();
      if (!repository.stale) return { repository, snapshot };
    }
  }

  renamedTo(oldName: string): Promise<string | undefined> {
    return findNewName(this.shared.meta, oldName);
  }

  similarName(name: string, isVisible: (name: string) => boolean): Promise<string | undefined> {
    return findSimilarName(this.shared.meta, name, isVisible);
  }

  /** The applied version of the `count` most recently used repositories, by name. */
  appliedVersions(count: number): Record<string, number> {
    const versions: [string, number][] = [];
    for (const { name, appliedVersion, stale } of this.handles.values()) {
      if (appliedVersion !== undefined && !stale && versions.push([name, appliedVersion]) === count) break;
    }
    return Object.fromEntries(versions);
  }
}

/**
 * The requests and jobs that are running on this node. The node reports them to its peers, so that no sweep deletes
 * the stored files that they read or have written. Work holds a pin from its first read until it ends.
 */
export class Pins {
  private readonly held = new Set<{ repository: { knownId?: string }; sweepEpoch: number }>();

  /** `sweepEpoch` is that of the manifest from which the work starts. Returns a function that releases the pin. */
  hold(repository: { knownId?: string }, sweepEpoch: number): () => void {
    const pin = { repository, sweepEpoch };
    this.held.add(pin);
    return () => void this.held.delete(pin);
  }

  has(id: string): boolean {
    for (const { repository } of this.held) if (repository.knownId === id) return true;
    return false;
  }

  /** The earliest sweep epoch from which running work started, by repository id. */
  get earliest(): Record<string, number> {
    const earliest: Record<string, number> = {};
    for (const { repository, sweepEpoch } of this.held) {
      const id = repository.knownId;
      if (id !== undefined) earliest[id] = Math.min(earliest[id] ?? sweepEpoch, sweepEpoch);
    }
    return earliest;
  }
}
