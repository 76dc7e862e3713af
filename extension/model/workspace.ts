import { basename } from 'node:path';
import * as vscode from 'vscode';
import { blameOldGit } from '../../agent/commands/git-version.ts';
import { chooseGit } from '../../platform/spawn-git.ts';
import { DhtError } from '../../shared/errors.ts';
import type { AgentConnection } from './agent-connection.ts';
import { gitExtension, type GitApi, type GitRepository } from './git-extension.ts';
import { WorkspaceRepository } from './repository.ts';
import { onSettingChange, setting } from './settings.ts';

/** The value of the context key `gitDht.state`. The last three mean that a repository is registered. */
type WorkspaceState =
  | 'off'
  | 'starting'
  | 'noRepository'
  | 'agentDown'
  | 'failed'
  | 'noRemote'
  | 'notPrefetching'
  | 'signedOut'
  | 'offline'
  | 'ready';

/** A repository that is open in the editor, and that Git DHT cannot read. */
export interface WorkspaceFailure {
  name: string;
  error: unknown;
}

const NO_GIT =
  "the editor's Git extension is turned off or has found no git; turn it on, or install Git 2.39 or later, or name it in the setting git.path, and then reload the window";

/**
 * The repositories of this window, with their status in the agent. After `start`, it lists them again whenever the
 * Git extension opens or closes one and whenever the agent starts or stops.
 */
export class Workspace implements vscode.Disposable {
  /** The list is empty while the agent is down, because only the agent maps a worktree to its repository. */
  repositories: WorkspaceRepository[] = [];

  private readonly changes = new vscode.EventEmitter<WorkspaceRepository | undefined>();
  private readonly activeChanges = new vscode.EventEmitter<void>();
  private readonly worktreeChanges = new vscode.EventEmitter<void>();
  private readonly subscriptions: vscode.Disposable[] = [
    this.changes,
    this.activeChanges,
    this.worktreeChanges,
  ];
  private readonly watched = new Map<string, vscode.Disposable>();
  private readonly gitDirs = new Map<string, string>();
  private unidentified: WorkspaceFailure[] = [];
  private git: GitApi | undefined;
  private searching = true;
  private scans = Promise.resolve();
  private pendingScans = 0;
  private lastActive: string | undefined;

  /** Fires with the repository whose status changed, or with nothing if the list or the agent did. */
  readonly onDidChange = this.changes.event;
  /** Fires when the active editor moves to another worktree. */
  readonly onDidChangeActive = this.activeChanges.event;
  /** Fires when the editor has read a worktree's branch and remotes again. */
  readonly onDidChangeWorktree = this.worktreeChanges.event;

  constructor(private readonly agent: AgentConnection) {}

  start(): void {
    const { agent } = this;
    this.subscriptions.push(
      agent.onDidChange(() => this.rescan()),
      agent.onEvent((event) => {
        if (event.type !== 'status' && event.type !== 'unregistered') return;
        const repository = this.find(event.type === 'status' ? event.repository.gitDir : event.gitDir);
        if (repository) this.changed(repository);
      }),
      this.onDidChangeWorktree(() => void this.retry()),
      onSettingChange('enabled', () => this.connect()),
      vscode.window.onDidChangeActiveTextEditor(() => this.followEditor()),
    );
    void this.findGit().finally(() => {
      this.searching = false;
      this.connect();
    });
  }

  /** The repositories that the agent prefetches. */
  get registered(): WorkspaceRepository[] {
    return setting('enabled') ? this.repositories.filter(({ status }) => status) : [];
  }

  /** What could not be read, and why. `onDidChange` follows each change. */
  get failures(): WorkspaceFailure[] {
    if (!setting('enabled') || this.searching) return [];
    if (!this.git && vscode.workspace.workspaceFolders?.length)
      return [{ name: 'Git', error: new DhtError('git-required', NO_GIT) }];
    const unread = this.repositories.filter(({ failure, status }) => failure && !status);
    return [...this.unidentified, ...unread.map(({ name, failure }) => ({ name, error: failure }))];
  }

  /** The worktrees that the editor has found, whether or not the agent is up. */
  get worktrees(): GitRepository[] {
    return this.git?.repositories.filter(({ rootUri }) => rootUri.scheme === 'file') ?? [];
  }

  /** The repository whose file was last in the active editor, or else the first registered one. */
  get active(): WorkspaceRepository | undefined {
    const { repositories, registered } = this;
    return repositories.find((each) => this.activeIn(each)) ?? registered.at(0) ?? repositories.at(0);
  }

  get state(): WorkspaceState {
    const { registered, repositories, agent } = this;
    if (!setting('enabled')) return 'off';
    if (registered.length > 0) {
      const shared = (['signedOut', 'offline'] as const).find((state) =>
        registered.every(({ condition }) => condition === state),
      );
      return shared ?? 'ready';
    }
    if (this.searching || this.git?.state === 'uninitialized') return 'starting';
    if (this.worktrees.length === 0) return this.failures.length > 0 ? 'failed' : 'noRepository';
    if (agent.state === 'down') return 'agentDown';
    if (agent.state === 'starting' || this.pendingScans > 0) return 'starting';
    if (repositories.some(({ offered, failure }) => offered?.length && !failure)) return 'notPrefetching';
    return this.failures.length > 0 ? 'failed' : 'noRemote';
  }

  find(gitDir: string): WorkspaceRepository | undefined {
    return this.repositories.find((repository) => repository.gitDir === gitDir);
  }

  /** The worktree of the active editor if it belongs to `repository`, else its first. */
  worktreeOf(repository: WorkspaceRepository): GitRepository {
    return this.activeIn(repository) ?? repository.worktrees[0];
  }

  /** Resolves when `repositories` has caught up with the editor and the agent. */
  settled(): Promise<void> {
    return this.scans;
  }

  /** Tries again to identify the worktrees that have failed, since the user may have removed the cause. */
  retry(): Promise<void> {
    if (this.unidentified.length > 0) this.rescan();
    return this.settled();
  }

  changed(repository?: WorkspaceRepository): void {
    this.changes.fire(repository);
  }

  dispose(): void {
    for (const subscription of [...this.subscriptions, ...this.watched.values()]) subscription.dispose();
  }

  private activeIn({ worktrees }: WorkspaceRepository): GitRepository | undefined {
    return worktrees.find(({ rootUri }) => rootUri.fsPath === this.lastActive);
  }

  private async findGit(): Promise<void> {
    const extension = await gitExtension();
    const adopt = (): void => {
      if (this.git || !extension?.enabled) return;
      this.git = extension.getAPI(1);
      chooseGit(this.git.git.path);
      this.subscriptions.push(
        this.git.onDidChangeState(() => this.rescan()),
        this.git.onDidOpenRepository((worktree) => {
          this.watch(worktree);
          this.connect();
        }),
        this.git.onDidCloseRepository(({ rootUri }) => {
          this.gitDirs.delete(rootUri.fsPath);
          this.watched.get(rootUri.fsPath)?.dispose();
          this.watched.delete(rootUri.fsPath);
          this.rescan();
        }),
      );
      for (const worktree of this.worktrees) this.watch(worktree);
      this.connect();
    };
    if (extension) this.subscriptions.push(extension.onDidChangeEnablement(adopt));
    adopt();
  }

  private watch({ rootUri, state }: GitRepository): void {
    this.watched.get(rootUri.fsPath)?.dispose();
    this.watched.set(
      rootUri.fsPath,
      state.onDidChange(() => this.worktreeChanges.fire()),
    );
    this.worktreeChanges.fire();
  }

  /** A window without a repository starts no agent. */
  private connect(): void {
    if (this.worktrees.length > 0 && setting('enabled')) void this.agent.startUnlessStopped();
    else void this.agent.join();
    this.rescan();
  }

  private rescan(): void {
    this.pendingScans++;
    this.scans = this.scans.then(async () => {
      await this.scan();
      this.followEditor();
      if (--this.pendingScans === 0) this.changed();
    });
  }

  private async scan(): Promise<void> {
    const groups = new Map<string, GitRepository[]>();
    const unidentified: WorkspaceFailure[] = [];
    for (const worktree of this.agent.state === 'up' ? this.worktrees : []) {
      const path = worktree.rootUri.fsPath;
      try {
        const gitDir = await this.identify(path);
        groups.set(gitDir, [...(groups.get(gitDir) ?? []), worktree]);
      } catch (error) {
        if (this.agent.state === 'up')
          unidentified.push({ name: basename(path), error: await blameOldGit(error) });
      }
    }
    this.unidentified = unidentified;
    this.repositories = [...groups]
      .map(([gitDir, worktrees]) =>
        Object.assign(this.find(gitDir) ?? new WorkspaceRepository(gitDir, this.agent), { worktrees }),
      )
      .sort((a, b) => a.name.localeCompare(b.name));
  }

  private async identify(path: string): Promise<string> {
    const gitDir = this.gitDirs.get(path) ?? (await this.agent.call('locate', { path })).gitDir;
    this.gitDirs.set(path, gitDir);
    return gitDir;
  }

  private followEditor(): void {
    const uri = vscode.window.activeTextEditor?.document.uri;
    const root = uri && this.git?.getRepository(uri)?.rootUri.fsPath;
    if (!root || root === this.lastActive) return;
    this.lastActive = root;
    this.activeChanges.fire();
  }
}
