import { DhtError } from '../../shared/errors.ts';
import type { HashAlgorithm } from '../../shared/git/object-id.ts';
import type { Caller } from './access/caller.ts';
import { NEEDED_SCOPES, type Operation } from './access/operations.ts';
import type { Membership } from '../membership/membership.ts';
import type { Identity } from '../repository/ref-transaction.ts';
import { noSuchRepository, type Repositories, type Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { dropDamagedEntries, type Services } from '../services.ts';

export interface Arrival {
  operation: Operation;
  /** Of the repository. */
  name: string;
  caller: Caller;
  address: string | undefined;
}

/** One permitted operation on one repository, and what is to be recorded of it. */
export class Visit {
  /** For the audit log. */
  readonly details: Record<string, unknown> = {};
  /** Set once a pack has been sent or refs have been pushed. */
  transfer: 'fetch' | 'push' | undefined;
  failure: DhtError | undefined;
  private handle: Repository | undefined;
  private release: (() => void) | undefined;

  constructor(
    private readonly repositories: Repositories,
    readonly membership: Membership,
    readonly arrival: Arrival,
  ) {}

  get services(): Services {
    return this.repositories.services;
  }

  /** After a read, it is the one that the snapshot belongs to. */
  get repository(): Repository {
    return (this.handle ??= this.repositories.open(this.arrival.name));
  }

  async find(): Promise<Snapshot | undefined> {
    for (;;) {
      const snapshot = await this.repository.find();
      if (!this.repository.stale) {
        this.release ??= this.services.pins.hold(this.repository, snapshot?.manifest.sweep ?? 0);
        return snapshot;
      }
      this.handle = undefined;
    }
  }

  /** Lets sweeps delete the blobs of the snapshots that it has read. */
  unpin(): void {
    this.release?.();
  }

  async snapshot(): Promise<Snapshot> {
    const snapshot = await this.find();
    if (!snapshot) throw noSuchRepository(this.arrival.name);
    return snapshot;
  }

  /** The current snapshot, or an empty one if this is the first push. */
  async snapshotForPush(hash: HashAlgorithm): Promise<Snapshot> {
    const snapshot = (await this.find()) ?? this.repository.emptySnapshot(hash);
    snapshot.requireHash(hash);
    return snapshot;
  }

  /** The token's name if there is one. Only without tokens does what a client says of itself count. */
  who(claimed?: Partial<Identity> | null): Identity {
    const { token } = this.arrival.caller;
    return token
      ? { name: token.name, email: '' }
      : { name: claimed?.name || 'anonymous', email: claimed?.email ?? '' };
  }

  /** Records the first failure, and returns the error to tell the client. */
  fail(error: unknown): DhtError {
    const failure = DhtError.from(error);
    if (this.failure) return failure;
    this.failure = failure;
    // The fault may be in this node's memory, and then the next try works.
    if (failure.code === 'CORRUPT' && NEEDED_SCOPES[this.arrival.operation] === 'read')
      void dropDamagedEntries(this.services, this.arrival.name);
    if (['INTERNAL', 'UNAVAILABLE', 'CORRUPT', 'LIMIT'].includes(failure.code)) {
      const level = failure.code === 'INTERNAL' ? 'error' : 'warn';
      this.services.log[level]({ repository: this.arrival.name, err: error }, 'a request failed');
    }
    return failure;
  }
}
