import type { CachedTarget, ReadResult, ReadThroughCache } from '../../cache/cache.ts';
import type { BatchObject, BatchRequest, HostLfs, LfsLinks } from '../../host/lfs.ts';
import type { LfsDownloads } from '../../lfs/downloads.ts';
import type { LfsObject, Pointer } from '../../lfs/records.ts';
import type { LfsReader, LfsStore } from '../../lfs/store.ts';
import { MIB, type Limits } from '../../limits.ts';
import type { RequestContext } from '../request-context.ts';

interface Dependencies {
  cache: ReadThroughCache;
  hosts: HostLfs;
  store: LfsStore;
  downloads: LfsDownloads;
  limits: Limits;
}

/** Serves the LFS objects of the read-through cache. The host is asked about each object, also about one that is stored. */
export class CachedLfs {
  constructor(private readonly dependencies: Dependencies) {}

  /** An object that the cache cannot take keeps the host's own action, so the client downloads it directly. */
  async batch(
    request: RequestContext,
    target: CachedTarget,
    batch: BatchRequest,
    links: LfsLinks,
  ): Promise<BatchObject[]> {
    const { cache, hosts, limits } = this.dependencies;
    const fromCache = ({ oid, size }: Pointer): BatchObject => ({
      oid,
      size,
      actions: { download: links.transfer({ oid, size }) },
    });
    const outcome = await cache.admissions.ask(target, () => hosts.batch(target, batch));
    if ('outage' in outcome) {
      const error = { code: 502, message: outcome.outage.message };
      const answers = [];
      for (const pointer of batch.objects)
        answers.push(
          (await this.find(request, target, pointer)) ? fromCache(pointer) : { ...pointer, error },
        );
      return answers;
    }
    return outcome.answer.map((object) => {
      const href = object.error ? undefined : object.actions?.download?.href;
      const fits = object.size <= Math.min(limits.lfsObjectMib * MIB, cache.settings.diskBytes);
      return href && fits && hosts.mayContact(target, href) ? fromCache(object) : object;
    });
  }

  async open(request: RequestContext, target: CachedTarget, pointer: Pointer): Promise<LfsReader> {
    const { cache, hosts, store, downloads } = this.dependencies;
    const outcome = await cache.admissions.ask(target, () => hosts.ask(target, 'download', pointer));
    const object = await this.find(request, target, pointer);
    const copy = cache.copyOf(target);
    if (object) {
      copy.touch();
      return this.counted(store.reader(object), target, 'outage' in outcome ? 'stale' : 'hit');
    }
    if ('outage' in outcome) throw outcome.outage;
    while (!(await request.useCopy(copy.name))) await copy.open();
    copy.touch();
    const { download, isNew } = downloads.start(request.repository, pointer, () =>
      hosts.download(target, outcome.answer),
    );
    if (isNew)
      download.done.then(
        () => cache.countDownload(target, 'lfs', pointer.size),
        () => {},
      );
    return this.counted(download, target, isNew ? 'miss' : 'hit');
  }

  private async find(
    request: RequestContext,
    target: CachedTarget,
    { oid, size }: Pointer,
  ): Promise<LfsObject | undefined> {
    const { cache, store } = this.dependencies;
    const object =
      (await request.useCopy(cache.copyOf(target).name)) && (await store.use(request.repository, oid));
    return object?.size === size ? object : undefined;
  }

  private counted(reader: LfsReader, target: CachedTarget, result: ReadResult): LfsReader {
    const { cache } = this.dependencies;
    return {
      size: reader.size,
      async *read(range, signal) {
        yield* reader.read(range, signal);
        cache.countRead(target, 'lfs', result, range.end - range.start);
      },
    };
  }
}
