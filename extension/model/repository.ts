import { basename } from 'node:path';
import type { RemoteStatus, RepositoryStatus } from '../../agent/client/index.ts';
import type { AgentLink } from './agent-link.ts';
import type { GitRepository } from './git-extension.ts';

/** The agent's state of a repository, with its two reasons to pause told apart. */
export type Condition = RepositoryStatus['state'] | 'signedOut' | 'unregistered';

/** A repository that is open in this window. Its worktrees count as one, as they do for the agent. */
export class WorkspaceRepository {
  /** Never empty. */
  worktrees: GitRepository[] = [];
  /** The remotes that could be prefetched, as found while it was not registered. */
  offered: string[] | undefined;
  /** A command is about to register it, so there is nothing to ask. */
  connecting = false;

  constructor(
    readonly gitDir: string,
    private readonly link: AgentLink,
  ) {}

  /** For the agent's `path` parameter. */
  get path(): string {
    return this.worktrees[0].rootUri.fsPath;
  }

  get name(): string {
    return basename(this.status?.path ?? this.path);
  }

  /** Undefined unless it is registered and the agent is up. */
  get status(): RepositoryStatus | undefined {
    return this.link.statuses.get(this.gitDir);
  }

  /** Its remotes that the agent prefetches from. */
  get remotes(): RemoteStatus[] {
    return this.status?.remotes.filter(({ state }) => state !== 'ignored') ?? [];
  }

  /** None of its remotes is on a cluster. */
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

  get lastSuccess(): number | undefined {
    return Math.max(0, ...this.remotes.map(({ lastSuccess }) => lastSuccess ?? 0)) || undefined;
  }
}
