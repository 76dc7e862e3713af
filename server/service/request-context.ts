import { DhtError } from '../../shared/errors.ts';
import { ago } from '../../shared/format.ts';
import type { HashAlgorithm } from '../../shared/git/object.ts';
import { parseHttpUrl } from '../../shared/protocol/git-url.ts';
import { hasAll } from '../cache/wants.ts';
import type { FetchRequest } from '../fetch/answer.ts';
import type { HostTarget } from '../host/client.ts';
import type { HostCredentials } from '../host/credentials.ts';
import type { PushRequest } from '../push/received-push.ts';
import type { Hint } from '../regions/records.ts';
import type { Need, Read, Replicas } from '../regions/replicas.ts';
import type { Problem, Problems } from '../repository/problems.ts';
import type { Identity } from '../repository/ref-transaction.ts';
import { noSuchRepository, renamed, type Repositories, type Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Caller } from './access/caller.ts';
import { NEEDED_SCOPES, type Operation } from './access/grants.ts';
import { PendingPushReader } from './access/push-tokens.ts';

const MAX_ROOT_URL_LENGTH = 500;

/** What a front end has parsed from a request: who wants to do what, and to which repository. */
export interface RequestInfo {
  operation: Operation;
  name: string;
  caller: Caller;
  address: string | undefined;
  /** Set if this host decides on the request, and no token. The request can then read nothing but a cached copy. */
  host?: HostTarget;
  /** What the caller has presented, for a write that a mirror passes on. */
  credentials?: HostCredentials;
  /** The node's URL for HTTP, if the client has come by another protocol and so cannot know it. */
  httpUrl?: string;
  /** The front end redirects a request to a repository's old name. Otherwise such a request is served as it is. */
  redirects?: boolean;
  /** Set if another region has passed the request on. `publicUrl` is that of the node which the client has called. */
  forwarded?: { region: string; hops: number; hint?: Hint; publicUrl?: string };
  /** Tells the client, before any other output, that the answer is from a replica which has lost its home. */
  reportStale?: (ageSeconds: number, warning: string) => void;
}

/** Where a request on a node of a federation reads, if it need not be the home's. */
type RegionalSource = Pick<Replicas, 'read'> & Partial<Pick<Replicas, 'follow'>>;

/**
 * One authorized operation on one repository. The dispatcher creates it and hands it to a service, whose first read
 * pins the repository's files. When the service is done, the dispatcher unpins them and records the outcome.
 */
export class RequestContext {
  /** Fields that the service adds to the audit log's line. */
  readonly details: Record<string, unknown> = {};
  /** Set once a pack has been sent or refs have been pushed. */
  transfer: 'fetch' | 'push' | undefined;
  failure: DhtError | undefined;
  /** The term that the root has given this region, for a repository that the request creates. */
  term = 0;
  /** Set on a node of a federation, where a repository can outlast its copy in this region. */
  isFederated = false;
  private source: RegionalSource | undefined;
  private lastRead: Read | undefined;
  private handle: Repository | undefined;
  private release: (() => void) | undefined;
  private copyName: string | undefined;
  private peeked: Promise<Snapshot | undefined> | undefined;

  constructor(
    readonly info: RequestInfo,
    private readonly repositories: Repositories,
    private readonly onFailure: (failure: DhtError, error: unknown) => void,
  ) {}

  /** After a read, this is the handle that the snapshot belongs to. */
  get repository(): Repository {
    const { host, name } = this.info;
    if (host && !this.copyName)
      throw new DhtError('token-required', 'this request needs a token of this node');
    return (this.handle ??= this.repositories.open(this.copyName ?? name));
  }

  get hasRead(): boolean {
    return this.handle !== undefined;
  }

  /** The line that tells a user of a stale answer, or the empty string. */
  get staleWarning(): string {
    const { staleSinceMs, problems } = this.lastRead ?? {};
    if (staleSinceMs === undefined) return '';
    return `warning: this answer may be stale; this replica last matched its home ${ago(staleSinceMs)}: ${problems?.at(-1)?.message}\n`;
  }

  /** The problems of the repository that has been read. A replica's are those that its home has reported. */
  problemsIn(known: Problems): Problem[] {
    return this.lastRead?.problems ?? known.of(this.repository);
  }

  readFrom(source: RegionalSource): void {
    this.source = source;
  }

  /** Reads a cached copy from now on. Only a service that asks the host about the request may call this. */
  async useCopy(name: string): Promise<Snapshot | undefined> {
    const { release } = this;
    this.copyName = name;
    this.handle = this.release = undefined;
    // The earlier pin lasts until there is a new one, so that the copy is not evicted in between.
    return this.findExactly().finally(release);
  }

  /** Like `find`, and the next `find` gets the same result without another read. */
  peek(): Promise<Snapshot | undefined> {
    return (this.peeked = this.find());
  }

  /** Reads the repository that has the request's name, or that had it before it was renamed. */
  async find(need: Need = 'refs'): Promise<Snapshot | undefined> {
    const { info, peeked } = this;
    this.peeked = undefined;
    if (peeked) return peeked;
    const snapshot = await this.findExactly(need);
    if (snapshot || this.copyName) return snapshot;
    const newName = this.source ? this.lastRead?.newName : await this.repositories.renamedTo(info.name);
    if (!newName) return undefined;
    this.followRename(newName);
    return this.snapshot(need);
  }

  /** Makes this a request for the repository's new name, or throws for a front end that redirects. */
  followRename(newName: string): void {
    const { info } = this;
    const scope = NEEDED_SCOPES[info.operation];
    if (scope !== 'none') info.caller.require(scope, newName);
    if (info.redirects) throw renamed(info.name, newName);
    this.details.oldName = info.name;
    info.name = newName;
    this.unpin();
    this.handle = this.release = undefined;
  }

  async findExactly(need: Need = 'refs'): Promise<Snapshot | undefined> {
    const { caller, name } = this.info;
    const snapshot = this.source ? this.take(await this.source.read(name, need)) : await this.findLocally();
    this.release ??= this.repository.pin(snapshot);
    return snapshot && caller instanceof PendingPushReader ? caller.view(snapshot) : snapshot;
  }

  /** Resolves to a current snapshot, which is the given one unless that is unconfirmed. */
  async confirm(snapshot: Snapshot): Promise<Snapshot> {
    return this.lastRead?.isUnconfirmed ? this.snapshot() : snapshot;
  }

  /** Like `confirm`, unless the snapshot has all `wants` and no ref needs to be looked up. */
  async confirmFetch(
    snapshot: Snapshot,
    { wants, deepenNot }: Pick<FetchRequest, 'wants' | 'deepenNot'>,
  ): Promise<Snapshot> {
    const isEnough =
      !this.lastRead?.isUnconfirmed || (deepenNot.length === 0 && (await hasAll(snapshot, wants)));
    return isEnough ? snapshot : this.confirm(snapshot);
  }

  /** Yields the current snapshot, and then later ones until `signal` aborts. It pins none. */
  async *follow(signal: AbortSignal): AsyncGenerator<Snapshot> {
    if (!this.source?.follow) yield* this.repository.feed.follow(signal);
    else for await (const read of this.source.follow(this.info.name, signal)) yield this.take(read)!;
  }

  /** Lets sweeps delete the files of the snapshots that this request has read. */
  unpin(): void {
    this.release?.();
  }

  /** A request that needs less than the refs may get a replica's snapshot as it is, and can `confirm` that later. */
  async snapshot(need: Need = 'refs'): Promise<Snapshot> {
    const snapshot = await this.find(need);
    if (!snapshot) throw noSuchRepository(this.info.name);
    return snapshot;
  }

  /** Like `find`, but refuses a new name that looks like a mistake for an existing one. */
  async findForPush(): Promise<Snapshot | undefined> {
    const snapshot = await this.find();
    const { name, caller } = this.info;
    const similar = snapshot
      ? undefined
      : await this.repositories.similarName(name, (other) => caller.may('read', other));
    if (!similar) return snapshot;
    const advice = 'correct the URL, or run "git dht repo create" with it if you do want another repository';
    throw new DhtError('similar-name', `there is no repository ${name}, but there is ${similar}`, {
      repository: name,
      similar,
      advice,
    });
  }

  /** The snapshot from which a new repository starts. */
  emptySnapshot(hash: HashAlgorithm): Snapshot {
    return this.repository.emptySnapshot(hash, this.term);
  }

  /** The current snapshot, or an empty one if this is the first push. */
  async snapshotForPush(hash: HashAlgorithm): Promise<Snapshot> {
    const snapshot = (await this.findForPush()) ?? this.emptySnapshot(hash);
    snapshot.requireHash(hash);
    return snapshot;
  }

  /** The identity for the ref history: the token's name or, on a node without tokens, what the client claims. */
  who(claimed?: Identity | null): Identity {
    const { token } = this.info.caller;
    return token
      ? { name: token.name, email: '' }
      : { name: claimed?.name || 'anonymous', email: claimed?.email ?? '' };
  }

  /** The cluster's URL for a hook's endpoint, without a final slash. `reached` is the one by which the admin has come. */
  rootUrl(reached: string): string {
    const url = parseHttpUrl(this.info.httpUrl ?? reached);
    if (url && !/[@?#]/.test(url.href) && url.href.length <= MAX_ROOT_URL_LENGTH)
      return url.href.replace(/\/+$/, '');
    const message = "a hook needs the cluster's HTTP or HTTPS URL, without credentials or a query";
    throw new DhtError('invalid-argument', message);
  }

  /** What a push takes from the request that makes it. */
  pusher(claimed?: Identity | null): Pick<PushRequest, 'who' | 'credential' | 'details'> {
    return { who: this.who(claimed), credential: this.info.caller.token, details: this.details };
  }

  /** Records the first failure, and returns the error to tell the client. */
  fail(error: unknown): DhtError {
    const failure = this.explain(DhtError.from(error));
    if (!this.failure) this.onFailure((this.failure = failure), error);
    return failure;
  }

  /** In a federation, only a new read can tell whether a repository that has vanished under a request is gone. */
  private explain(error: DhtError): DhtError {
    const { name, operation } = this.info;
    const hasLostCopy = this.isFederated && this.handle?.stale && operation !== 'subscribe';
    if (error.reason !== 'repository-not-found' || !hasLostCopy) return error;
    const message = `this region's copy of ${name} was deleted or replaced during this request; try again`;
    return new DhtError('repository-changed', message, { repository: name });
  }

  private async findLocally(): Promise<Snapshot | undefined> {
    let snapshot = await this.repository.find();
    while (this.repository.stale) {
      this.handle = undefined;
      snapshot = await this.repository.find();
    }
    if (!snapshot?.manifest.home) return snapshot;
    // Either a move has overtaken the request, or this node cannot tell whether the replica is current.
    const { name: repository, home: region } = snapshot.manifest;
    throw new DhtError('home-moved', `the home of ${repository} is the region ${region}`, {
      repository,
      region,
      advice: 'nothing was changed, try again; if it happens again, this node lacks --peer-cert',
    });
  }

  private take(read: Read): Snapshot | undefined {
    [this.handle, this.lastRead] = [read.repository, read];
    if (read.staleSinceMs !== undefined) {
      const ageSeconds = (this.details.staleSeconds = Math.ceil((Date.now() - read.staleSinceMs) / 1000));
      this.info.reportStale?.(ageSeconds, this.staleWarning);
    }
    return read.snapshot;
  }
}
