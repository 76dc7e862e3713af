import { LRUCache } from 'lru-cache';
import { setTimeout as sleep } from 'node:timers/promises';
import { DhtError, hasReason } from '../../shared/errors.ts';
import { isCached, type ReadThroughCache } from '../cache/cache.ts';
import type { HostTarget } from '../host/client.ts';
import { HostCredentials } from '../host/credentials.ts';
import { isRefusal } from '../host/failures.ts';
import type { HostGit } from '../host/git.ts';
import { mirrorTarget } from '../host/mirror-lfs.ts';
import type { Mirrors } from '../mirror/mirrors.ts';
import { readOnlyMirror } from '../repository/ref-transaction.ts';
import type { Repositories } from '../repository/repository.ts';
import type { GitService, GitStream } from './git-stream.ts';
import type { RequestContext } from './request-context.ts';

/** A push through a mirror ends when the mirror has it too, or after this time. */
const SYNC_WAIT_MS = 10_000;

interface Dependencies {
  git: HostGit;
  cache: ReadThroughCache;
  mirrors: Mirrors;
  repositories: Repositories;
  stopping: AbortSignal;
}

/** Passes the writes to a mirror or to the cache on to the host, with the caller's credentials and never a mirror's. */
export class Forwarding {
  /** The upstreams that have lately refused a push without credentials. */
  private readonly askingForCredentials = new LRUCache<string, true>({ max: 1000, ttl: 60_000 });

  constructor(private readonly dependencies: Dependencies) {}

  /** Where the request's writes go, or undefined if this node hosts the repository. */
  async hostOf(request: RequestContext): Promise<HostTarget | undefined> {
    const { host, credentials = HostCredentials.NONE } = request.info;
    if (host) return host;
    const manifest = (await request.peek())?.manifest;
    if (!manifest?.upstream) return undefined;
    const address = this.dependencies.mirrors.parse(manifest.upstream);
    if ('path' in address) throw readOnlyMirror(manifest.upstream);
    return mirrorTarget(address, credentials);
  }

  /**
   * A request has one set of credentials, so whoever pushes to a mirror with the host's has no token of this node. This
   * returns the host that is to decide instead. A host that would take a push from anyone cannot.
   */
  async hostInPlaceOfToken(name: string, credentials: HostCredentials): Promise<HostTarget | undefined> {
    const { git, mirrors, repositories, stopping } = this.dependencies;
    const { upstream, home } = (await repositories.open(name).find())?.manifest ?? {};
    // For a replica, its home does this.
    if (!upstream || home || !/^https?:/.test(upstream)) return undefined;
    const address = mirrors.parse(upstream);
    if ('path' in address) return undefined;
    try {
      if (!this.askingForCredentials.has(upstream)) {
        (await git.advertisePush(mirrorTarget(address, HostCredentials.NONE), stopping)).close();
        return undefined;
      }
    } catch (cause) {
      // Nobody has admitted the caller yet, so the error does not name the host.
      const advice = 'try again, or push there directly';
      if (!isRefusal(cause))
        throw new DhtError('upstream-unavailable', "the mirror's upstream does not answer", {
          cause,
          advice,
        });
      this.askingForCredentials.set(upstream, true);
    }
    return mirrorTarget(address, credentials);
  }

  /** `git-receive-pack` for all repositories. It leaves those that this node hosts to `hosted`. */
  receivePack(hosted: GitService): GitService {
    const { git } = this.dependencies;
    return {
      advertise: async (request, stream, preamble) => {
        const host = await this.hostOf(request);
        if (!host) return hosted.advertise(request, stream, preamble);
        await stream.copyFrom(await git.advertisePush(host, stream.signal).catch(explainToken(host)));
      },
      serve: async (request, stream) => {
        const host = await this.hostOf(request);
        return host ? this.push(request, stream, host) : hosted.serve(request, stream);
      },
    };
  }

  private async push(request: RequestContext, stream: GitStream, host: HostTarget): Promise<boolean> {
    const { git, cache, mirrors, repositories } = this.dependencies;
    request.details.upstream = host.url;
    // Before a large push, git sends only a flush packet, to learn whether it needs credentials.
    const isProbe = !(await stream.input.fill(5));
    const answer = await git.push(host, stream.input, stream.signal).catch(async (error: unknown) => {
      // Git reads no answer until it has sent its whole pack.
      await stream.discardRequest();
      return explainToken(host)(error);
    });
    await stream.copyFrom(answer);
    // A host may refuse a pack before its end.
    await stream.discardRequest();
    if (isProbe) return false;
    request.transfer = 'push';
    // The host has answered, so nothing that follows may fail the push.
    const catchingUp = isCached(host)
      ? cache.copyOf(host).announce()
      : mirrors.syncInBackground(repositories.open(request.info.name));
    await Promise.race([catchingUp.catch(() => {}), sleep(SYNC_WAIT_MS, undefined, { ref: false })]);
    return false;
  }
}

/** Whoever pushes to a mirror with this node's token learns where else to push. */
function explainToken(host: HostTarget): (error: unknown) => never {
  return (error) => {
    if (!isCached(host) && host.credentials.isNodeToken && hasReason(error, 'access-denied'))
      throw readOnlyMirror(host.url, 'push there, or push here with your credentials for that host');
    throw error;
  };
}
