import { printable } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import type { MetadataStore } from '../../backend/metadata-store.ts';
import type { HostLfs } from '../../host/lfs.ts';
import { FileLocks, type FileLock } from '../../lfs/locks.ts';
import type { Forwarding } from '../forwarding.ts';
import type { RequestContext } from '../request-context.ts';

const MAX_PAGE = 1000;

/** The status and the JSON of an answer, as the specification of the locking API gives them. */
export interface LockAnswer {
  status: number;
  body: unknown;
}

export interface LockQuery {
  path?: string;
  id?: string;
  cursor?: string;
  limit?: number;
}

/** The locking API of Git LFS. A lock belongs to the name of a token, so it outlasts the token's renewal. */
export class LfsLocking {
  constructor(
    private readonly meta: MetadataStore,
    private readonly forwarding: Forwarding,
    private readonly hosts: HostLfs,
  ) {}

  /** The locks of a mirror or of the cache are the host's. For a hosted repository this resolves to undefined. */
  async relay(request: RequestContext, path: string, body?: object): Promise<LockAnswer | undefined> {
    const host = await this.forwarding.hostOf(request);
    return host && this.hosts.relay(host, path, body);
  }

  async create(request: RequestContext, path: string): Promise<LockAnswer> {
    const { lock, isNew } = await (await this.locksOf(request)).create(path, request.who().name);
    request.details.path = path;
    if (isNew) return { status: 201, body: { lock: toJson(lock) } };
    const { message } = request.fail(
      new DhtError('file-locked', printable(`${path} is locked by ${lock.owner}`)),
    );
    return { status: 409, body: { lock: toJson(lock), message } };
  }

  async list(request: RequestContext, { path, id, cursor = '', limit }: LockQuery): Promise<LockAnswer> {
    const all = await this.locksOf(request);
    if (!path && !id) {
      const { locks, next } = await all.page(cursor, pageLength(limit));
      return { status: 200, body: { locks: locks.map(toJson), next_cursor: next } };
    }
    const lock = await (id ? all.withId(id) : all.withPath(path!));
    return { status: 200, body: { locks: lock && (!path || lock.path === path) ? [toJson(lock)] : [] } };
  }

  /** A client asks this before each push, also before the one that creates the repository. */
  async verify(request: RequestContext, { cursor = '', limit }: LockQuery): Promise<LockAnswer> {
    const exists = await request.find();
    const { locks, next } = exists
      ? await (await this.locksOf(request)).page(cursor, pageLength(limit))
      : { locks: [] };
    const owned = (isOurs: boolean): unknown[] =>
      locks.filter(({ owner }) => (owner === request.who().name) === isOurs).map(toJson);
    return { status: 200, body: { ours: owned(true), theirs: owned(false), next_cursor: next } };
  }

  async unlock(request: RequestContext, id: string, force: boolean): Promise<LockAnswer> {
    const locks = await this.locksOf(request);
    const { caller, name } = request.info;
    const lock = await locks.remove(id, ({ path, owner }) => {
      Object.assign(request.details, { path, owner });
      if (owner === request.who().name || (force && caller.may('admin', name))) return;
      const advice = 'ask them to unlock it, or an admin to run "git lfs unlock --force"';
      throw new DhtError('access-denied', printable(`${path} is locked by ${owner}`), { advice });
    });
    return { status: 200, body: { lock: toJson(lock) } };
  }

  private async locksOf(request: RequestContext): Promise<FileLocks> {
    await request.snapshot();
    return new FileLocks(this.meta, await request.repository.id());
  }
}

function pageLength(limit = 0): number {
  return limit >= 1 ? Math.min(Math.floor(limit), MAX_PAGE) : MAX_PAGE;
}

function toJson({ id, path, owner, created }: FileLock): unknown {
  return {
    id,
    path,
    locked_at: new Date(created * 1000).toISOString().replace('.000', ''),
    owner: { name: owner },
  };
}
