import { basename } from 'node:path';
import { staleWarning, type RemoteStatus, type RepositoryStatus } from '../../agent/client/index.ts';
import type { AgentConnection } from './agent-connection.ts';
import type { GitRepository } from './git-extension.ts';

/** A repository's state in the agent, except that a pause for lack of credentials is `signedOut`. */
export type Condition = RepositoryStatus['state'] | 'signedOut' | 'unregistered';

/** A repository that is open in this window. Its worktrees count as one, as they do for the agent. */
export class WorkspaceRepository {
  /** There is always at least one worktree. */
  worktrees: GitRepository[] = [];
  /** The remotes that could be prefetched. They are looked up only while the repository is not registered. */
  offered: string[] | undefined;
  /** Why its remotes could not be looked up. */
  failure: unknown;
  /** A command is about to register the repository, so the first-run notice must not offer that too. */
  connecting = false;

  constructor(
    readonly gitDir: string,
    private readonly agent: AgentConnection,
  ) {}

  /** The value for the `path` parameter of the agent's methods. */
  get path(): string {
    return this.worktrees[0].rootUri.fsPath;
  }

  get name(): string {
    return basename(this.status?.path ?? this.path);
  }

  /** The status is undefined unless the repository is registered and the agent is up. */
  get status(): RepositoryStatus | undefined {
    return this.agent.statuses.get(this.gitDir);
  }

  /** True if its refs come from a replica that cannot reach its home, so that there may be newer ones. */
  get stale(): boolean {
    return this.remotes.some(({ warnings }) => staleWarning(warnings));
  }

  /** The remotes that the agent prefetches from. */
  get remotes(): RemoteStatus[] {
    return this.status?.remotes.filter(({ state }) => state !== 'ignored') ?? [];
  }

  /** Whether the repository has only plain remotes, and so none on a cluster. */
  get plain(): boolean {
    const { remotes } = this;
    return (
      remotes.some(({ plain }) => plain) &&
      remotes.every(({ plain, lastSuccess, state }) => plain || (!lastSuccess && state !== 'live'))
    );
  }

  get condition(): Condition {
    const { status } = this;
    if (!status) return 'unregistered';
    if (status.state !== 'paused' || status.paused) return status.state;
    // A private remote elsewhere also refuses the agent, and must not hide a cluster that works.
    const others = this.remotes.filter(({ pausedBy, lastSuccess }) => !pausedBy || lastSuccess);
    return others.length === 0 || others.some(({ pausedBy }) => pausedBy) ? 'signedOut' : others[0].state;
  }

  /** Whether a remote waits for the user to allow a login that may prompt, such as by an ssh-agent. */
  get needsTrust(): boolean {
    return this.remotes.some(({ untrusted }) => untrusted);
  }

  get lastSuccess(): number | undefined {
    return Math.max(0, ...this.remotes.map(({ lastSuccess }) => lastSuccess ?? 0)) || undefined;
  }
}
