import { LRUCache } from 'lru-cache';
import { DhtError, hasReason } from '../../shared/errors.ts';
import { noSuchRepository } from '../repository/repository.ts';
import { Followers, type Follower } from './followers.ts';
import { Replica, type Found, type ReplicaDependencies } from './replica.ts';

const OPEN_REPLICAS = 10_000;

/** What a read is served from, and how sure it is to be current. */
export interface Read extends Found {
  /** It is from a replica, and the home has not been asked. */
  isUnconfirmed?: boolean;
  /** The home cannot be reached, and the replica last matched it at this time, in Unix milliseconds. */
  staleSinceMs?: number;
}

/**
 * What a request needs of a repository that has its home elsewhere. For its `refs` the home is asked. For `objects`, a
 * replica whose home is in reach is read as it is. For its `format` that holds too, and no replica is made.
 */
export type Need = 'refs' | 'objects' | 'format';

interface Dependencies extends ReplicaDependencies {
  /** For how long after it last matched its home a replica may be served without it. */
  staleMs: number;
  /** Is called for each read of a repository that this region holds whole. */
  onRead(name: string): void;
  onLive(replica: Replica): void;
}

/** Reads any repository of the federation on this node: from the region's own stores if it is the home, or else from a replica. */
export class Replicas {
  readonly followers: Followers;
  private readonly handles: LRUCache<string, Replica>;

  constructor(private readonly dependencies: Dependencies) {
    const { links, staleMs } = dependencies;
    this.handles = new LRUCache({
      max: OPEN_REPLICAS,
      memoMethod: (name) => new Replica(name, dependencies),
    });
    const onLost = ({ usage }: Replica, home: string): void => {
      usage.confirmedMs = Math.max(usage.confirmedMs, links.to(home)?.heardMs ?? 0);
      if (staleMs > 0) usage.save().catch(() => {});
    };
    this.followers = new Followers({ ...dependencies, open: (name) => this.open(name), onLost });
  }

  open(name: string): Replica {
    return this.peek(name) ?? this.handles.memo(name);
  }

  peek(name: string): Replica | undefined {
    return this.followers.get(name)?.replica ?? this.handles.get(name);
  }

  /** When the region's replica was last known to match its home, in Unix milliseconds, or 0. */
  async confirmedMs(name: string): Promise<number> {
    return this.followers.get(name)?.isLive ? Date.now() : this.open(name).usage.lastConfirmedMs();
  }

  async read(name: string, need: Need): Promise<Read> {
    const { repositories, homes, links, state } = this.dependencies;
    const { repository, snapshot } = await repositories.find(name);
    const home = snapshot?.manifest.home;
    if (snapshot && !home) {
      const found = await homes.checkStored(repository, snapshot);
      return found && 'repository' in found ? this.used(found) : this.read(name, need);
    }
    const replica = this.open(name);
    if (!snapshot && need === 'format') return replica.describe();
    const isFenced = snapshot && snapshot.manifest.term < (state.fences.get(name)?.term ?? 0);
    const known = snapshot && need !== 'refs' && !isFenced ? replica.view(repository, snapshot) : undefined;
    if (known?.snapshot && links.reaches(known.snapshot.manifest.home))
      return this.used({ ...known, isUnconfirmed: true });
    return this.used(
      await replica.confirm().catch((error: unknown) => this.readStale(replica, DhtError.from(error))),
    );
  }

  /** What the region has stored whole, whatever the home has. It makes no replica. */
  async readStored(name: string): Promise<Read> {
    const { repository, snapshot } = await this.dependencies.repositories.find(name);
    if (!snapshot?.manifest.home) return { repository, snapshot };
    const { problems } = this.open(name).view(repository, snapshot);
    return { repository, snapshot: snapshot.manifest.homeRevision > 0 ? snapshot : undefined, problems };
  }

  /** Yields the current state, and then each later one, wherever the home moves. It throws when the home is lost. */
  async *follow(name: string, signal: AbortSignal): AsyncGenerator<Required<Pick<Read, 'snapshot'>> & Read> {
    let follower: Follower | undefined;
    try {
      for (let mustConfirm = true; ;) {
        const seen = follower?.changes ?? 0;
        const { snapshot, ...read } = await this.read(name, mustConfirm ? 'refs' : 'objects');
        if (!snapshot) throw noSuchRepository(name);
        if (snapshot.manifest.home) {
          follower ??= this.followers.acquire(name);
          yield { ...read, snapshot };
          await follower.changeAfter(seen, signal);
          mustConfirm = !follower.isLive;
          continue;
        }
        if (follower) this.followers.release(follower);
        [follower, mustConfirm] = [undefined, true];
        try {
          for await (const next of read.repository.feed.follow(signal)) {
            if (next.manifest.home) break;
            yield { repository: read.repository, snapshot: next };
          }
        } catch (error) {
          // The repository may have been set aside, and then its name leads to another region.
          if (!hasReason(error, 'repository-not-found')) throw error;
        }
      }
    } finally {
      if (follower) this.followers.release(follower);
    }
  }

  /** Resolves when the region has stored a manifest that the home has had since this call. */
  async catchUp(name: string): Promise<Found> {
    const replica = this.open(name);
    const found = await replica.confirm();
    await replica.copier.run();
    return found;
  }

  /** Throws `outage` unless the operator allows a stale read. */
  private async readStale(replica: Replica, outage: DhtError): Promise<Read> {
    const { staleMs } = this.dependencies;
    if (staleMs === 0 || !hasReason(outage, 'home-unreachable')) throw outage;
    const [read, sinceMs] = await Promise.all([
      this.readStored(replica.name),
      this.confirmedMs(replica.name),
    ]);
    if (!read.snapshot?.manifest.home || Date.now() - sinceMs > staleMs) throw outage;
    const message = `its home, the region ${String(outage.data?.region)}, cannot be reached`;
    const problem = { kind: 'stale', message, since: Math.floor(sinceMs / 1000) };
    // A push that has been read here must not disappear, so a manifest whose files are still on their way counts too.
    const newest = replica.view(read.repository, read.snapshot);
    return { ...newest, problems: [...(read.problems ?? []), problem], staleSinceMs: sinceMs };
  }

  private used(read: Read): Read {
    const manifest = read.snapshot?.manifest;
    if (manifest?.home) this.open(manifest.name).usage.touch();
    if (manifest) this.dependencies.onRead(manifest.name);
    return read;
  }
}
