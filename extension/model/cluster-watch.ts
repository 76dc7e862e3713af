import * as vscode from 'vscode';
import type { ClusterEvent, RemoteStatus } from '../../agent/client/index.ts';
import type { AgentConnection } from './agent-connection.ts';
import type { WorkspaceRepository } from './repository.ts';
import type { Workspace } from './workspace.ts';

export type Topic = ClusterEvent['type'];

const METHODS = { health: 'watchHealth', packs: 'watchPacks' } as const;

/** One remote of one repository, with the agent's latest report on its cluster. */
export interface WatchedRemote<T extends Topic> {
  key: string;
  /** The repository's name, with the remote's if it has several. */
  name: string;
  repository: WorkspaceRepository;
  scope: { path: string; remote: string };
  latest?: Extract<ClusterEvent, { type: T }>;
  /** The error with which the agent refused to watch this remote. */
  failure?: unknown;
}

/** Lists the remotes to show: the plain ones and those that have answered, or all of them if none has answered. */
function clusterRemotes({ remotes }: WorkspaceRepository): RemoteStatus[] {
  const answered = remotes.filter(({ lastSuccess, state }) => lastSuccess !== undefined || state === 'live');
  return remotes.filter((remote) => answered.length === 0 || answered.includes(remote) || remote.plain);
}

/** Keeps one watch call open for each remote of this window while a view or page that shows the reports is visible. */
export class ClusterWatch<T extends Topic> implements vscode.Disposable {
  sources: WatchedRemote<T>[] = [];

  private readonly changes = new vscode.EventEmitter<void>();
  private readonly calls = new Map<WatchedRemote<T>, AbortController>();
  private readonly subscriptions: vscode.Disposable[];
  private readonly viewers = new Set<object>();

  readonly onDidChange = this.changes.event;

  constructor(
    private readonly topic: T,
    private readonly agent: AgentConnection,
    private readonly workspace: Workspace,
  ) {
    this.subscriptions = [
      this.changes,
      workspace.onDidChange(() => this.reconcile()),
      // The calls end when the agent stops, so they must be made again even if the repositories are the same.
      agent.onDidChange(() => agent.state === 'up' || this.stopAll()),
      agent.onEvent(
        (event) => event.type === topic && this.receive(event as WatchedRemote<T>['latest'] & object),
      ),
    ];
  }

  /** Notes whether a view or a page can be seen. The first that can starts the calls, and the last ends them. */
  setVisible(viewer: object, visible: boolean): void {
    const wasActive = this.viewers.size > 0;
    if (visible) this.viewers.add(viewer);
    else this.viewers.delete(viewer);
    if (wasActive !== this.viewers.size > 0) this.restart();
  }

  /** Ends all watch calls and, if there is a viewer, makes new ones. */
  restart(): void {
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
        const scope = { path: repository.gitDir, remote };
        return Object.assign(source ?? { key, scope }, { name, repository });
      }),
    );
    for (const source of before) if (!this.sources.includes(source)) this.stop(source);
    const unwatched = this.viewers.size > 0 ? this.sources.filter((source) => !this.calls.has(source)) : [];
    for (const source of unwatched) this.start(source);
    if (unwatched.length > 0 || before.length !== this.sources.length) this.changes.fire();
  }

  private start(source: WatchedRemote<T>): void {
    const aborter = new AbortController();
    this.calls.set(source, aborter);
    this.agent.call(METHODS[this.topic], source.scope, { signal: aborter.signal }).catch((error: unknown) => {
      if (aborter.signal.aborted) return;
      source.failure = error;
      this.changes.fire();
    });
  }

  private stop(source: WatchedRemote<T>): void {
    this.calls.get(source)?.abort();
    this.calls.delete(source);
    source.latest = source.failure = undefined;
  }

  private stopAll(): void {
    for (const source of this.sources) this.stop(source);
  }
}
