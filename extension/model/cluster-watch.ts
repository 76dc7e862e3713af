import * as vscode from 'vscode';
import type { ClusterEvent, RemoteStatus } from '../../agent/client/index.ts';
import type { AgentLink } from './agent-link.ts';
import type { WorkspaceRepository } from './repository.ts';
import type { Workspace } from './workspace.ts';

type Topic = ClusterEvent['type'];

const METHODS = { health: 'watchHealth', packs: 'watchPacks' } as const;

/** One remote of one repository, with the latest that the agent has said of its cluster. */
export interface Source<T extends Topic> {
  key: string;
  /** The repository's name, with the remote's if it has several. */
  name: string;
  repository: WorkspaceRepository;
  scope: { path: string; remote: string };
  latest?: Extract<ClusterEvent, { type: T }>;
  /** Why the agent does not watch it. */
  failure?: unknown;
}

/** A remote that has never answered counts only if none has, unless it is known to be a plain one. */
function clusterRemotes({ remotes }: WorkspaceRepository): RemoteStatus[] {
  const proven = remotes.filter(({ lastSuccess, state }) => lastSuccess !== undefined || state === 'live');
  return remotes.filter((remote) => proven.length === 0 || proven.includes(remote) || remote.plain);
}

/** Has the agent report on this window's clusters, but only while someone looks. */
export class ClusterWatch<T extends Topic> implements vscode.Disposable {
  sources: Source<T>[] = [];

  private readonly changes = new vscode.EventEmitter<void>();
  private readonly calls = new Map<Source<T>, AbortController>();
  private readonly subscriptions: vscode.Disposable[];
  private active = false;

  readonly onDidChange = this.changes.event;

  constructor(
    private readonly topic: T,
    private readonly link: AgentLink,
    private readonly workspace: Workspace,
  ) {
    this.subscriptions = [
      this.changes,
      workspace.onDidChange(() => this.reconcile()),
      // The calls have ended with the agent, even if the next one brings the same repositories.
      link.onDidChange(() => link.state === 'up' || this.stopAll()),
      link.onEvent((event) => event.type === topic && this.receive(event as Source<T>['latest'] & object)),
    ];
  }

  /** Starts afresh, or stops. */
  setActive(active: boolean): void {
    this.active = active;
    this.stopAll();
    this.reconcile();
    this.changes.fire();
  }

  dispose(): void {
    this.stopAll();
    for (const subscription of this.subscriptions) subscription.dispose();
  }

  private receive(event: Extract<ClusterEvent, { type: T }>): void {
    const { path, remote } = (event as ClusterEvent).scope;
    const source = this.sources.find(({ scope }) => scope.path === path && scope.remote === remote);
    if (!source || !this.calls.has(source)) return;
    source.latest = event;
    this.changes.fire();
  }

  private reconcile(): void {
    const before = this.sources;
    this.sources = this.workspace.registered.flatMap((repository) =>
      clusterRemotes(repository).map(({ name: remote, url, via = url, plain = false }, _, all) => {
        const key = `${repository.gitDir} ${remote} ${via} ${plain}`;
        const name = all.length > 1 ? `${repository.name} (${remote})` : repository.name;
        const source = before.find((known) => known.key === key);
        return Object.assign(source ?? { key, scope: { path: repository.gitDir, remote } }, {
          name,
          repository,
        });
      }),
    );
    for (const source of before) if (!this.sources.includes(source)) this.stop(source);
    const unwatched = this.active ? this.sources.filter((source) => !this.calls.has(source)) : [];
    for (const source of unwatched) this.start(source);
    if (unwatched.length > 0 || before.length !== this.sources.length) this.changes.fire();
  }

  private start(source: Source<T>): void {
    const aborter = new AbortController();
    this.calls.set(source, aborter);
    this.link.call(METHODS[this.topic], source.scope, { signal: aborter.signal }).catch((error: unknown) => {
      if (aborter.signal.aborted) return;
      source.failure = error;
      this.changes.fire();
    });
  }

  private stop(source: Source<T>): void {
    this.calls.get(source)?.abort();
    this.calls.delete(source);
    source.latest = source.failure = undefined;
  }

  private stopAll(): void {
    for (const source of this.sources) this.stop(source);
  }
}
