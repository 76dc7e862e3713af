import pLimit from 'p-limit';
import { abortable } from '../../../shared/async/signals.ts';
import type { Pieces } from '../../../shared/bytes.ts';
import { DhtError, hasReason } from '../../../shared/errors.ts';
import { count } from '../../../shared/format.ts';
import type { MirrorLfs } from '../../host/mirror-lfs.ts';
import type { Download, LfsDownloads } from '../../lfs/downloads.ts';
import { noSuchObject, type Pointer } from '../../lfs/records.ts';
import type { LfsStore } from '../../lfs/store.ts';
import { checkLimit, type Limits } from '../../limits.ts';
import { findPointers } from '../../maintenance/lfs.ts';
import type { Mirrors } from '../../mirror/mirrors.ts';
import type { Job, Repository } from '../../repository/repository.ts';
import type { Snapshot } from '../../repository/snapshot.ts';
import type { Workers } from '../../worker/workers.ts';

/** Git LFS itself transfers this many at a time. */
const CONCURRENT_DOWNLOADS = 8;
const OBJECT_REASONS = ['lfs-object-not-found', 'lfs-object-mismatch', 'over-limit'] as const;

interface Dependencies {
  mirrors: Mirrors;
  upstreams: MirrorLfs;
  store: LfsStore;
  downloads: LfsDownloads;
  workers: Workers;
  limits: Limits;
}

/** Gets the LFS objects of mirrors from their upstreams: each when it is first read, or all before a mirror is stopped. */
export class MirroredLfs {
  constructor(private readonly dependencies: Dependencies) {}

  /** Throws unless the upstream has the object. Resolves to the function that opens its content. */
  async locate(repository: Repository, pointer: Pointer): Promise<() => Promise<Pieces>> {
    const { mirrors, upstreams, limits } = this.dependencies;
    checkLimit(limits, 'lfsObjectMib', pointer.size);
    const settings = await mirrors.settings.read(repository.knownId);
    if (!settings) throw noSuchObject(pointer.oid);
    return upstreams.locate(mirrors.parse(settings.upstream), pointer);
  }

  open(repository: Repository, pointer: Pointer): Download {
    const open = async (): Promise<Pieces> => (await this.locate(repository, pointer))();
    return this.dependencies.downloads.start(repository, pointer, open).download;
  }

  /**
   * Downloads every object that the snapshot points to and the mirror lacks, but for the packs whose indexes are in
   * `done`. If any cannot be had, it throws after it has stored the others.
   */
  async downloadAll(job: Job, snapshot: Snapshot, done: string[]): Promise<void> {
    const { store, workers } = this.dependencies;
    const { repository, signal, progress } = job;
    const pointers = await findPointers(workers, job, snapshot, done);
    const limit = pLimit(CONCURRENT_DOWNLOADS);
    const failures: DhtError[] = [];
    let finished = 0;
    const download = async ([oid, size]: [string, number]): Promise<void> => {
      signal.throwIfAborted();
      const object = await store.find(repository, oid);
      // Git LFS never uploads the empty file.
      if (size > 0 && (!object || object.damaged))
        await abortable(this.open(repository, { oid, size }).done, signal).catch((error: unknown) => {
          if (!OBJECT_REASONS.some((reason) => hasReason(error, reason))) throw error;
          failures.push(DhtError.from(error));
        });
      await progress?.(
        `Downloading LFS objects: ${++finished}/${pointers.size}${finished === pointers.size ? '\n' : '\r'}`,
      );
    };
    const advice = 'it is still a mirror; try again, or add --without-lfs to stop it without the rest';
    try {
      await limit.map(pointers, download).finally(() => limit.clearQueue());
    } catch (cause) {
      signal.throwIfAborted();
      const message = `the LFS objects cannot be downloaded (${DhtError.from(cause).message})`;
      throw new DhtError('lfs-objects-missing', message, { cause, advice });
    }
    if (failures.length === 0) return;
    const message = `${count(failures.length, 'LFS object')} of ${pointers.size} cannot be downloaded (${failures[0].message})`;
    throw new DhtError('lfs-objects-missing', message, { missing: failures.length, advice });
  }
}
