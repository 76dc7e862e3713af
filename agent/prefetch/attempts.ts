import { toFailure, type DhtError } from '../../shared/errors.ts';
import type { Failure, PrefetchResult, RefProblem, RemoteStatus } from '../client/api.ts';
import { withoutCredentials } from '../../shared/protocol/repository-url.ts';
import { isCredentialFailure } from '../remote/connection.ts';
import type { Remote } from '../git/remotes.ts';
import type { RepositorySync } from './repository-sync.ts';

const MAX_PROBLEMS = 100;

/** The state of a remote that cannot be reached. */
export function stateAfter(failure: DhtError): Pick<RemoteStatus, 'state' | 'pausedBy' | 'message'> {
  const { code, ...cause } = toFailure(failure);
  if (isCredentialFailure(failure)) return { state: 'paused', pausedBy: 'credentials', ...cause };
  return { state: code === 'NOT_FOUND' ? 'missing' : code === 'UNAVAILABLE' ? 'offline' : 'error', ...cause };
}

/** How the prefetches from one remote have ended. */
export class Attempts {
  outcome: RemoteStatus['outcome'];
  lastFailure: Failure | undefined;
  private problems: RefProblem[] = [];

  constructor(
    private readonly remote: Remote,
    private readonly owner: RepositorySync,
  ) {
    this.outcome = owner.journal.lastSuccess(remote.name) ? 'succeeded' : 'never';
  }

  /** Without a result, nothing has changed since the last one. */
  succeeded(result?: PrefetchResult): void {
    this.outcome = 'succeeded';
    if (result) this.problems = result.problems.slice(0, MAX_PROBLEMS);
    this.owner.journal.recordSuccess(this.remote.name);
  }

  failed(error: DhtError): void {
    const { message } = error;
    const { services, repository } = this.owner;
    if (this.outcome !== 'failed' || this.lastFailure?.message !== message)
      services.log(`${repository.path} ${this.remote.name}: ${message}`);
    this.outcome = 'failed';
    this.lastFailure = { at: Date.now(), ...toFailure(error) };
  }

  status(): Omit<RemoteStatus, 'state'> {
    const { name, url, via } = this.remote;
    const { outcome, lastFailure, problems } = this;
    const lastSuccess = this.owner.journal.lastSuccess(name);
    return {
      name,
      url: withoutCredentials(url),
      via: via && withoutCredentials(via),
      outcome,
      lastSuccess,
      lastFailure,
      problems,
    };
  }
}
