import pLimit from 'p-limit';
import { abortable } from '../../shared/async/signals.ts';
import { hasReason } from '../../shared/errors.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import { LfsDownloads, type Download } from '../lfs/downloads.ts';
import { changeObject, listObjects, type Pointer } from '../lfs/records.ts';
import type { LfsStore } from '../lfs/store.ts';
import type { Manifest } from '../repository/manifest.ts';
import type { Job, Repository } from '../repository/repository.ts';
import type { Links } from './links.ts';
import type { Replicas } from './replicas.ts';

/** Git LFS itself transfers this many at a time. */
const CONCURRENT_DOWNLOADS = 8;

interface Dependencies {
  links: Links;
  replicas: Replicas;
  /** It writes to a replica, which the node's other LFS store refuses. */
  lfs: LfsStore;
  /** The metadata store, guarded so that no object of a home, or of a replica that is about to be one, is deleted. */
  deleting: MetadataStore;
  stopping: AbortSignal;
}

type Placed = Pick<Manifest, 'home' | 'term'>;

/** The LFS objects of replicas. Each is downloaded when it is first read, and all are for a pinned replica or a move. */
export class ReplicaLfs {
  private readonly downloads: LfsDownloads;

  constructor(private readonly dependencies: Dependencies) {
    this.downloads = new LfsDownloads(dependencies.lfs, dependencies.stopping);
  }

  open(repository: Repository, home: string, pointer: Pointer): Download {
    const replica = this.dependencies.replicas.open(repository.name);
    const { holders } = replica.copier;
    const open = (): Promise<AsyncIterable<Buffer>> =>
      holders.lfsObject(home, pointer).catch(async (error: unknown) => {
        if (!hasReason(error, 'home-moved') && !hasReason(error, 'home-unreachable')) throw error;
        // The replica may not have heard of a move yet.
        const newHome = (await replica.confirm()).snapshot?.manifest.home;
        if (!newHome || newHome === home) throw error;
        return holders.lfsObject(newHome, pointer);
      });
    return this.downloads.start(repository, pointer, open).download;
  }

  /** Downloads each of the home's objects that the replica lacks. */
  async copyAll({ repository, signal, progress }: Job, placed: Placed): Promise<void> {
    const held = await listObjects(this.dependencies.deleting, await repository.id(), () => {});
    const intact = new Set(held.filter(({ damaged }) => !damaged).map(({ oid }) => oid));
    const missing = (await this.listAtHome(repository, placed, signal)).filter(({ oid }) => !intact.has(oid));
    let finished = 0;
    const download = async (pointer: Pointer): Promise<void> => {
      signal.throwIfAborted();
      await abortable(this.open(repository, placed.home, pointer).done, signal).catch((error: unknown) => {
        // The home has collected it since it listed it.
        if (!hasReason(error, 'lfs-object-not-found')) throw error;
      });
      await progress?.(
        `Copying LFS objects: ${++finished}/${missing.length}${finished === missing.length ? '\n' : '\r'}`,
      );
    };
    const limit = pLimit(CONCURRENT_DOWNLOADS);
    await limit.map(missing, download).finally(() => limit.clearQueue());
  }

  /** Deletes the records of the objects that the home no longer has. A sweep then deletes their parts. */
  async dropCollected({ repository, signal }: Job, placed: Placed): Promise<void> {
    const { deleting } = this.dependencies;
    const held = await listObjects(deleting, await repository.id(), () => {});
    if (held.length === 0) return;
    const kept = new Set((await this.listAtHome(repository, placed, signal)).map(({ oid }) => oid));
    for (const object of held) if (!kept.has(object.oid)) await changeObject(deleting, object);
  }

  private async listAtHome(
    { name }: Repository,
    { home, term }: Placed,
    signal: AbortSignal,
  ): Promise<Pointer[]> {
    const request = { lfsObjects: { name, hint: { region: home, term } } };
    const all: Pointer[] = [];
    for await (const { pointers } of this.dependencies.links.replies(home, request, signal))
      all.push(...pointers.map(({ oid, size }) => ({ oid, size })));
    return all;
  }
}
