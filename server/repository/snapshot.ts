import { TimeSlice } from '../../shared/async/time-slice.ts';
import { DhtError } from '../../shared/errors.ts';
import { hashAlgorithm, type HashAlgorithm } from '../../shared/git/object.ts';
import { TAGS, type RefName } from '../../shared/git/ref-name.ts';
import type { RefRecord, RefValue } from '../../shared/reftable/records.ts';
import type { ReftableStack } from '../../shared/reftable/stack.ts';
import { loadStack, type Storage } from '../odb/caches.ts';
import { ObjectDatabase } from '../odb/object-database.ts';
import type { Manifest } from './manifest.ts';
import { isCachedName } from './name-index.ts';

/** A cached copy keeps an object that is no branch or tag, such as a pull request's commit, by a ref below this. */
export const WANTED = 'refs/wanted/';

/** The part of a manifest that a worker needs to read objects. */
export type PackSet = Pick<Manifest, 'objectFormat' | 'packs'>;

export function openObjects(storage: Storage, { objectFormat, packs }: PackSet): Promise<ObjectDatabase> {
  return ObjectDatabase.open(storage, hashAlgorithm(objectFormat), packs);
}

/** A repository as one manifest describes it. It never changes, and lives for one request. */
export class Snapshot {
  readonly hash: HashAlgorithm;
  private stack: Promise<ReftableStack> | undefined;
  private database: Promise<ObjectDatabase> | undefined;

  constructor(
    readonly storage: Storage,
    readonly manifest: Manifest,
    /** The manifest's revision in the metadata store, or 0 for a repository that does not exist yet. */
    readonly revision: number,
    /** Set if the manifest is not a stored one, but that of this pending push, which only its checks may read. */
    readonly pendingPush?: string,
  ) {
    this.hash = hashAlgorithm(manifest.objectFormat);
  }

  get cursor(): { epoch: string; version: number } {
    return { epoch: this.manifest.epoch, version: this.manifest.version };
  }

  /** Unique among the snapshots of all repositories, so it can be part of a cache key. */
  get identity(): string {
    const { name, epoch, home, term, homeRevision } = this.manifest;
    // A replica also serves manifests that it has not stored yet.
    const revision = home ? `replica ${term} ${homeRevision}` : this.revision;
    return `${name} ${epoch} ${this.pendingPush ? `pending ${this.pendingPush}` : revision}`;
  }

  get isCachedCopy(): boolean {
    return isCachedName(this.manifest.name);
  }

  /** Whether a ref is the node's own, and not for clients to see. */
  hides(name: RefName): boolean {
    return name.startsWith(WANTED) && this.isCachedCopy;
  }

  requireHash(hash: HashAlgorithm): void {
    if (this.hash === hash) return;
    const [repository, objectFormat] = [this.manifest.name, this.hash.name];
    const data = { repository, objectFormat, advice: 'use a repository of the same object format' };
    const problem = `${repository} uses ${objectFormat} ids and yours uses ${hash.name}`;
    throw new DhtError('object-format-mismatch', problem, data);
  }

  refs(): Promise<ReftableStack> {
    return (this.stack ??= loadStack(this.storage, this.manifest.tables));
  }

  objects(): Promise<ObjectDatabase> {
    return (this.database ??= ObjectDatabase.open(this.storage, this.hash, this.manifest.packs));
  }

  /** The position of each annotated tag, followed by that of the object that it leads to. */
  async annotatedTags(): Promise<Uint32Array> {
    const { caches } = this.storage;
    const key = `tags ${this.identity}`;
    const known = caches.recall<Uint32Array>(key);
    if (known) return known;
    const [refs, objects] = await Promise.all([this.refs(), this.objects()]);
    const slice = new TimeSlice();
    const tags = [];
    for (const { value } of refs.scan(TAGS)) {
      if (value.kind === 'id' && value.peeled) {
        tags.push(objects.require(value.id), objects.require(value.peeled));
      }
      if (slice.due) await slice.yield();
    }
    return caches.keep(key, Uint32Array.from(tags), 4 * tags.length);
  }
}

/**
 * Lists by name the refs that start with any of `prefixes`, or all refs if there are no prefixes. With `since` it
 * lists only those that were written or deleted after that version.
 */
export function* listRefs(
  refs: ReftableStack,
  prefixes: readonly RefName[],
  since?: number,
): Generator<RefRecord> {
  let covering: RefName | undefined;
  for (const prefix of prefixes.length === 0 ? [''] : prefixes.toSorted()) {
    if (covering !== undefined && prefix.startsWith(covering)) continue;
    covering = prefix;
    yield* since === undefined ? refs.scan(prefix) : refs.changedSince(since, prefix);
  }
}

/** The object that a ref's value names. A symbolic ref is followed. */
export function resolveRef(
  refs: ReftableStack,
  value: RefValue | undefined,
): Extract<RefValue, { kind: 'id' }> | undefined {
  const final = value?.kind === 'symref' ? refs.get(value.target)?.value : value;
  return final?.kind === 'id' ? final : undefined;
}
