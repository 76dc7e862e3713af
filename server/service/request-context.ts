import { DhtError } from '../../shared/errors.ts';
import type { HashAlgorithm } from '../../shared/git/object.ts';
import type { Identity } from '../repository/ref-transaction.ts';
import { noSuchRepository, type Repositories, type Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Caller } from './access/caller.ts';
import type { Operation } from './access/grants.ts';

/** What a front end has parsed from a request: who wants to do what, and to which repository. */
export interface RequestInfo {
  operation: Operation;
  name: string;
  caller: Caller;
  address: string | undefined;
}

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
  private handle: Repository | undefined;
  private release: (() => void) | undefined;

  constructor(
    readonly info: RequestInfo,
    private readonly repositories: Repositories,
    private readonly onFailure: (failure: DhtError, error: unknown) => void,
  ) {}

  /** After a read, this is the handle that the snapshot belongs to. */
  get repository(): Repository {
    return (this.handle ??= this.repositories.open(this.info.name));
  }

  async find(): Promise<Snapshot | undefined> {
    for (;;) {
      const snapshot = await this.repository.find();
      if (!this.repository.stale) {
        this.release ??= this.repository.pin(snapshot);
        return snapshot;
      }
      this.handle = undefined;
    }
  }

  /** Lets sweeps delete the files of the snapshots that this request has read. */
  unpin(): void {
    this.release?.();
  }

  async snapshot(): Promise<Snapshot> {
    const snapshot = await this.find();
    if (!snapshot) throw noSuchRepository(this.info.name);
    return snapshot;
  }

  /** The current snapshot, or an empty one if this is the first push. */
  async snapshotForPush(hash: HashAlgorithm): Promise<Snapshot> {
    const snapshot = (await this.find()) ?? this.repository.emptySnapshot(hash);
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

  /** Records the first failure, and returns the error to tell the client. */
  fail(error: unknown): DhtError {
    const failure = DhtError.from(error);
    if (!this.failure) this.onFailure((this.failure = failure), error);
    return failure;
  }
}
