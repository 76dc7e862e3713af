import { LRUCache } from 'lru-cache';
import { coalesce } from '../../shared/async/coalesce.ts';
import { abortable } from '../../shared/async/signals.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { checkFreeSpace } from '../git/limits.ts';
import { presentObjects } from '../git/objects.ts';
import { Quarantine } from '../git/quarantine.ts';
import type { Destination } from './prefetch.ts';
import { FETCHES } from './slots.ts';
import type { RemoteWatcher } from './watcher.ts';

/** A group that lacks more blobs than this is not downloaded. */
const MAX_GROUP = 1000;
/** After a failure, a blob is not asked for again for this long. */
const RETRY_MS = 60_000;

/** Downloads what a repository lacks of each group of blobs, if it can. Returns whether it has gained any. */
export type ObtainBlobs = (groups: ObjectId[][], signal: AbortSignal) => Promise<boolean>;

interface Owner {
  /** The promisor remotes that are being prefetched without a failure. */
  sources(): RemoteWatcher[];
  onDownloaded(count: number): void;
  onFailure(error: DhtError): void;
  signal: AbortSignal;
}

/**
 * Downloads single blobs into a partial clone, in the way of a prefetch and so without any prompt. Calls that come during
 * a download share the next one. A download goes on when its callers stop waiting.
 */
export class MissingBlobs {
  private readonly wanted = new Set<ObjectId>();
  private readonly failed = new LRUCache<ObjectId, true>({
    maxSize: 100_000,
    sizeCalculation: () => 1,
    ttl: RETRY_MS,
  });

  constructor(
    private readonly destination: Destination,
    private readonly owner: Owner,
  ) {}

  readonly obtain: ObtainBlobs = async (groups, signal) => {
    if (this.owner.sources().length === 0) return false;
    const absent = new Set(await this.absent(groups.flat(), signal));
    const due = groups
      .map((group) => [...new Set(group)].filter((id) => absent.has(id)))
      .filter((group) => group.length <= MAX_GROUP && !group.some((id) => this.failed.has(id)))
      .flat();
    if (due.length === 0) return false;
    for (const id of due) this.wanted.add(id);
    await abortable(this.downloadWanted(), signal);
    return due.some((id) => !this.failed.has(id));
  };

  private async absent(ids: ObjectId[], signal: AbortSignal): Promise<ObjectId[]> {
    const present = await presentObjects(this.destination.repository, ids, { signal });
    return ids.filter((id) => !present.has(id));
  }

  private readonly downloadWanted = coalesce(async () => {
    const { signal } = this.owner;
    const wanted = [...this.wanted].filter((id) => !this.failed.has(id));
    this.wanted.clear();
    let absent = await this.absent(wanted, signal);
    for (const source of this.owner.sources()) {
      if (absent.length === 0) break;
      try {
        await this.download(absent, source);
        this.owner.onDownloaded(absent.length);
      } catch (error) {
        signal.throwIfAborted();
        this.owner.onFailure(DhtError.from(error));
      }
      absent = await this.absent(absent, signal);
    }
    for (const id of absent) this.failed.set(id, true);
  });

  private async download(ids: ObjectId[], source: RemoteWatcher): Promise<void> {
    const { repository, home, journal, exclusively } = this.destination;
    const { signal } = this.owner;
    await checkFreeSpace(repository.objectFolder, 'a download');
    await exclusively(() =>
      Quarantine.use(repository, home, async (quarantine) => {
        await FETCHES.use(signal, () => source.downloadBlobs(ids, quarantine, signal));
        journal.packs = [...journal.packs, ...(await quarantine.publish())];
      }),
    );
  }
}
