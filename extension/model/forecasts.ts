import * as vscode from 'vscode';
import type { AgentEvent, BranchForecast, FileConflict } from '../../agent/client/index.ts';
import type { AgentConnection } from './agent-connection.ts';
import { onSettingChange, setting } from './settings.ts';
import type { Workspace } from './workspace.ts';
import { innermost, WorktreeForecast } from './worktree-forecast.ts';

/** One file's conflict with one branch. */
export interface Conflict {
  worktree: WorktreeForecast;
  branch: BranchForecast;
  conflict: FileConflict;
}

/** Whether the event says that the branches of the repository `gitDir` may have moved. */
export function movesBranches(event: AgentEvent, gitDir: string | undefined): boolean {
  return (event.type === 'incoming' || event.type === 'prefetched') && event.gitDir === gitDir;
}

/** Keeps a `WorktreeForecast` for each worktree of the prefetched repositories, and tells it what has changed. */
export class Forecasts implements vscode.Disposable {
  worktrees: WorktreeForecast[] = [];

  private readonly changes = new vscode.EventEmitter<void>();
  private readonly subscriptions: vscode.Disposable[];

  readonly onDidChange = this.changes.event;

  constructor(
    private readonly agent: AgentConnection,
    private readonly workspace: Workspace,
  ) {
    this.subscriptions = [
      this.changes,
      workspace.onDidChange(() => this.reconcile()),
      onSettingChange('forecast.enabled', () => this.reconcile()),
      agent.onEvent((event) => {
        for (const each of this.worktrees) if (movesBranches(event, each.repository.gitDir)) each.refresh();
      }),
      vscode.workspace.onDidChangeTextDocument(({ document }) =>
        this.find(document.uri)?.noteEdit(document.uri),
      ),
      vscode.workspace.onDidCloseTextDocument(({ uri }) => this.find(uri)?.noteClose(uri)),
    ];
  }

  /** The innermost worktree that holds `uri`. */
  find(uri: vscode.Uri): WorktreeForecast | undefined {
    return innermost(this.worktrees, ({ root }) => root, uri);
  }

  at(root: string): WorktreeForecast | undefined {
    return this.worktrees.find((each) => each.root.fsPath === root);
  }

  conflictsIn(uri: vscode.Uri): Conflict[] {
    const worktree = this.find(uri);
    const file = worktree?.fileOf(uri);
    return worktree ? allConflicts(worktree).filter(({ conflict }) => conflict.file === file) : [];
  }

  dispose(): void {
    vscode.Disposable.from(...this.subscriptions, ...this.worktrees).dispose();
  }

  private reconcile(): void {
    const before = this.worktrees;
    const repositories = setting('forecast.enabled') ? this.workspace.registered : [];
    this.worktrees = repositories.flatMap((repository) =>
      repository.worktrees.map(
        (worktree) =>
          before.find(
            (each) => each.repository === repository && each.root.fsPath === worktree.rootUri.fsPath,
          ) ?? new WorktreeForecast(this.agent, repository, worktree, () => this.changes.fire()),
      ),
    );
    for (const each of this.worktrees) each.noteStatus();
    const gone = before.filter((each) => !this.worktrees.includes(each));
    for (const each of gone) each.dispose();
    if (gone.length > 0) this.changes.fire();
  }
}

export function allConflicts(worktree: WorktreeForecast): Conflict[] {
  const branches = worktree.latest?.branches ?? [];
  return branches.flatMap((branch) => branch.conflicts.map((conflict) => ({ worktree, branch, conflict })));
}
