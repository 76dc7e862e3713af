import pLimit from 'p-limit';
import { DhtError } from '../../../shared/errors.ts';
import { isCached } from '../../cache/cache.ts';
import type { HostTarget } from '../../host/client.ts';
import type { BatchObject, BatchRequest, HostLfs, LfsLinks } from '../../host/lfs.ts';
import { noSuchObject, type Pointer } from '../../lfs/records.ts';
import type { LfsReader, LfsStore } from '../../lfs/store.ts';
import { checkLimit, OverLimit, type Limits } from '../../limits.ts';
import type { ReplicaLfs } from '../../regions/replica-lfs.ts';
import type { Forwarding } from '../forwarding.ts';
import type { RequestContext } from '../request-context.ts';
import type { CachedLfs } from './cached.ts';
import type { MirroredLfs } from './mirrored.ts';

/** A mirror asks its host about the objects that it lacks, and those that it asks about together share a request. */
const CONCURRENT_LOOKUPS = 100;

/** The batch API and the basic transfers of Git LFS, for hosted repositories, mirrors and the cache. */
export class LfsObjects {
  constructor(
    private readonly store: LfsStore,
    private readonly sources: {
      cached: CachedLfs;
      mirrored: MirroredLfs;
      hosts: HostLfs;
      replicas?: ReplicaLfs;
    },
    private readonly forwarding: Forwarding,
    private readonly limits: Limits,
  ) {}

  async batch(request: RequestContext, batch: BatchRequest, links: LfsLinks): Promise<BatchObject[]> {
    const { operation, objects } = batch;
    const { host, caller, name } = request.info;
    checkLimit(this.limits, 'lfsBatch', objects.length);
    Object.assign(request.details, { lfsOperation: operation, objectCount: objects.length });
    if (operation === 'download') {
      if (isCached(host)) return this.sources.cached.batch(request, host, batch, links);
      const { upstream } = (await request.snapshot()).manifest;
      return eachObject(objects, (pointer) => this.offer(request, pointer, links, upstream !== ''));
    }
    if (!host) caller.require('write', name);
    const upstream = await this.forwarding.hostOf(request);
    if (upstream) return this.forwardBatch(upstream, batch, links);
    await request.findForPush();
    return eachObject(objects, (pointer) => this.askFor(request, pointer, links));
  }

  /** A mirror or the cache needs the `size` to ask its host. */
  async open(request: RequestContext, oid: string, size: number | undefined): Promise<LfsReader> {
    const { host } = request.info;
    request.details.oid = oid;
    if (isCached(host)) return this.sources.cached.open(request, host, withSize(oid, size));
    // An object never changes, and the batch API has asked the home whether it exists.
    const { upstream, home } = (await request.snapshot('objects')).manifest;
    const object = await this.store.find(request.repository, oid);
    if (home && (!object || object.damaged))
      return this.sources.replicas!.open(request.repository, home, withSize(oid, object?.size ?? size));
    if (upstream && (!object || object.damaged))
      return this.sources.mirrored.open(request.repository, withSize(oid, object?.size ?? size));
    if (!object) throw noSuchObject(oid);
    return this.store.reader(object);
  }

  async upload(
    request: RequestContext,
    oid: string,
    size: number | undefined,
    input: AsyncIterable<Buffer>,
    signal: AbortSignal,
  ): Promise<void> {
    request.details.oid = oid;
    const upstream = await this.forwarding.hostOf(request);
    const { hosts } = this.sources;
    if (upstream)
      return hosts.upload(upstream, await hosts.ask(upstream, 'upload', withSize(oid, size)), input, signal);
    const seen = await request.findForPush();
    const stored = await this.store.put({ repository: request.repository, seen, oid, size, input, signal });
    request.details.bytes = stored.size;
  }

  /** Only an upload to a hosted repository is followed by this. */
  async verify(request: RequestContext, { oid, size }: Pointer): Promise<void> {
    await request.find();
    const object = await this.store.find(request.repository, oid);
    if (!object || object.damaged) throw noSuchObject(oid);
    if (object.size !== size) throw wrongSize(object, size);
  }

  /** The client sends an object through this node, unless the host wants it at an origin that this node may not contact. */
  private async forwardBatch(
    upstream: HostTarget,
    batch: BatchRequest,
    links: LfsLinks,
  ): Promise<BatchObject[]> {
    const { hosts } = this.sources;
    return (await hosts.batch(upstream, batch)).map((object) => {
      const { oid, size } = object;
      const actions = object.actions ?? {};
      const isRelayed =
        actions.upload &&
        Object.values(actions).every((action) => !action || hosts.mayContact(upstream, action.href));
      return isRelayed ? { oid, size, actions: { upload: links.transfer(object) } } : object;
    });
  }

  private async offer(
    request: RequestContext,
    pointer: Pointer,
    links: LfsLinks,
    isMirror: boolean,
  ): Promise<BatchObject['actions']> {
    const object = await this.store.find(request.repository, pointer.oid);
    if (object && object.size !== pointer.size) throw wrongSize(object, pointer.size);
    if (!object && !isMirror) throw noSuchObject(pointer.oid);
    if (!object) await this.sources.mirrored.locate(request.repository, pointer);
    return { download: links.transfer(pointer) };
  }

  /** An object without actions is one that the client need not send. */
  private async askFor(
    { repository }: RequestContext,
    pointer: Pointer,
    links: LfsLinks,
  ): Promise<BatchObject['actions']> {
    const object = await this.store.use(repository, pointer.oid);
    if (object && object.size !== pointer.size) throw wrongSize(object, pointer.size);
    if (object) return undefined;
    checkLimit(this.limits, 'lfsObjectMib', pointer.size);
    return { upload: links.transfer(pointer), verify: links.verify };
  }
}

/** A failure that is about one object becomes its error, with the status that the specification gives it. */
function eachObject(
  objects: Pointer[],
  actionsOf: (pointer: Pointer) => Promise<BatchObject['actions']>,
): Promise<BatchObject[]> {
  return pLimit(CONCURRENT_LOOKUPS).map(objects, async (pointer) => {
    try {
      return { ...pointer, actions: await actionsOf(pointer) };
    } catch (error) {
      const { reason = '', message } = DhtError.from(error);
      const isInvalid = reason === 'lfs-object-mismatch' || error instanceof OverLimit;
      const code =
        reason === 'lfs-object-not-found' ? 404 : isInvalid ? 422 : reason.startsWith('upstream-') ? 502 : 0;
      if (!code) throw error;
      return { ...pointer, error: { code, message } };
    }
  });
}

function withSize(oid: string, size: number | undefined): Pointer {
  if (size !== undefined) return { oid, size };
  throw new DhtError(
    'malformed-request',
    "the URL lacks the object's size; use the one that the batch API gives",
  );
}

function wrongSize({ oid, size }: Pointer, stated: number): DhtError {
  const message = `the LFS object ${oid} has ${size} bytes, not ${stated}; correct its pointer`;
  return new DhtError('lfs-object-mismatch', message, { oid, size });
}
