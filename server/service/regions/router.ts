import { setTimeout as sleep } from 'node:timers/promises';
import { DhtError, hasReason } from '../../../shared/errors.ts';
import type { Federation } from '../../regions/federation.ts';
import { hintOf, movingError, type Elsewhere } from '../../regions/home-search.ts';
import type { AtHome } from '../../regions/homes.ts';
import { newestHint, type Hint } from '../../regions/records.ts';
import type { Repositories } from '../../repository/repository.ts';
import type { Authenticator } from '../access/authenticator.ts';
import type { Operation } from '../access/grants.ts';
import type { RequestContext } from '../request-context.ts';

/** A change waits this long for a move that has frozen the repository. */
const FROZEN_WAIT_MS = 15_000;
const FROZEN_POLL_MS = 25;
const MAX_HOPS = 4;

/**
 * Where each operation runs. A `read` is served by any region, from a replica if need be. A `report` describes what the
 * region has. All others run at the home, and those that `create` may make this region the home of a new name.
 */
// prettier-ignore
const PLACES: Record<Operation, 'read' | 'report' | 'home' | 'create'> = {
  advertiseFetch: 'read', uploadPack: 'read', uploadArchive: 'read', lfsAuthenticate: 'read', lfsDownload: 'read',
  apiRefs: 'read', apiCommit: 'read', apiLog: 'read', apiTree: 'read', apiRaw: 'read', apiCompare: 'read', apiArchive: 'read',
  refs: 'read', subscribe: 'read', fetch: 'read', resolve: 'read', history: 'read', packs: 'read', chunk: 'read', packIndex: 'read',
  metrics: 'report', health: 'report', nodes: 'report', placement: 'report', list: 'report',
  receivePack: 'create', push: 'create', create: 'create', mirror: 'create', lfsUpload: 'create',
  advertisePush: 'home', restore: 'home', lfsBatch: 'home', lfsVerify: 'home',
  lfsListLocks: 'home', lfsLock: 'home', lfsVerifyLocks: 'home', lfsUnlock: 'home',
  repack: 'home', gc: 'home', scrub: 'home', webhook: 'home', hooks: 'home', setHead: 'home', protect: 'home',
  accept: 'home', pushRules: 'home', rename: 'home', delete: 'home', place: 'home', move: 'home',
};
/** These mean the name itself, and not the repository that once had it. */
const EXACT: readonly Operation[] = ['create', 'rename', 'delete'];

/** This region is the home. `term` is set if it may create the repository. */
type Here = AtHome & { term?: number };

/** Decides for each request on a node of a federation whether this region serves it, and from what. */
export class RegionRouter {
  constructor(
    private readonly federation: Federation,
    private readonly repositories: Repositories,
    private readonly authenticator: Authenticator,
  ) {}

  /** Resolves to the home to which the request must be forwarded, or to undefined if it is to be served here. */
  async route(request: RequestContext, canForward: boolean): Promise<Hint | undefined> {
    const { homes, replicas, settings } = this.federation;
    const { operation, host, caller, forwarded } = request.info;
    const place = PLACES[operation];
    if (host || operation === 'metrics') return undefined;
    request.isFederated = true;
    homes.requireJoined();
    // The first token may have arrived since the caller was admitted without one.
    await this.authenticator.catchUp();
    caller.signal.throwIfAborted();
    if (place === 'report') request.readFrom({ read: (name) => replicas.readStored(name) });
    else if (place === 'read') request.readFrom(replicas);
    if (place === 'report' || place === 'read' || !canForward) return undefined;
    try {
      const home = await this.routeToHome(request);
      if (home && (forwarded?.hops ?? 0) >= MAX_HOPS) throw movingError(request.info.name);
      return home;
    } catch (error) {
      // Renaming or deleting is the way out for a repository whose name another region has.
      if (hasReason(error, 'name-taken') && (operation === 'rename' || operation === 'delete'))
        return undefined;
      if (operation !== 'lfsBatch' || settings.staleMs === 0 || !hasReason(error, 'home-unreachable'))
        throw error;
      request.readFrom(replicas);
      return undefined;
    }
  }

  /** Is called when a request has met damage. The periodic round tries again if this fails. */
  repairIfReplica(name: string): void {
    this.federation.upkeep.repair(name).catch(() => {});
  }

  /** Finds the home without making a replica. Another region's is not asked, since it checks what it is sent. */
  async findHome(
    name: string,
    { creates = false, hint }: { creates?: boolean; hint?: Hint } = {},
  ): Promise<Here | { remote: Hint }> {
    const { links, homes, search } = this.federation;
    const own = { region: links.region, term: 0 };
    const ask = async (asked: Hint): Promise<Here | { remote: Hint } | Elsewhere> => {
      if (asked.region !== links.region) return links.require(asked.region).then(() => ({ remote: asked }));
      const found = await homes.check(name, asked);
      if ('elsewhere' in found || found.snapshot || !creates) return found;
      const term = await homes.claim(name);
      return typeof term === 'number' ? { ...found, term } : term;
    };
    const manifest = (await this.repositories.find(name)).snapshot?.manifest;
    const first = manifest && !manifest.home ? await ask(own) : undefined;
    if (first && !('elsewhere' in first)) return first;
    return search.visit(name, newestHint(first?.elsewhere ?? hintOf({ ...own, manifest }), hint, own), ask);
  }

  private async routeToHome(request: RequestContext): Promise<Hint | undefined> {
    const { info } = request;
    const deadline = performance.now() + FROZEN_WAIT_MS;
    let hint = info.forwarded?.hint;
    for (;;) {
      const found = await this.findHome(info.name, { creates: PLACES[info.operation] === 'create', hint });
      if ('remote' in found) return found.remote;
      const { repository, snapshot, newName, term = 0 } = found;
      if (newName && !EXACT.includes(info.operation)) {
        request.followRename(newName);
        hint = undefined;
      } else if (!snapshot?.manifest.movingTo) {
        request.term = term;
        if (snapshot || term) this.federation.overlay?.announce(info.name);
        return undefined;
      } else if (performance.now() < deadline)
        await Promise.all([
          this.federation.moves.ensureRecorded(repository, snapshot),
          sleep(FROZEN_POLL_MS),
        ]);
      else
        throw new DhtError(
          'move-running',
          `${info.name} is moving to the region ${snapshot.manifest.movingTo}`,
          {
            repository: info.name,
            advice: 'nothing was changed, try again',
          },
        );
    }
  }
}
