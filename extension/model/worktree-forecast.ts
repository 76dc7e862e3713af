import { isAbsolute, relative, sep } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import * as vscode from 'vscode';
import type { Forecast, ForecastParams } from '../../agent/client/index.ts';
import { coalesce } from '../../shared/async/coalesce.ts';
import type { AgentConnection } from './agent-connection.ts';
import type { GitRepository } from './git-extension.ts';
import type { WorkspaceRepository } from './repository.ts';

/** The agent is asked when the user has not typed for this long. */
const TYPING_PAUSE_MS = 100;
const MAX_UNSAVED_CHARACTERS = 16 * 1024 * 1024;

/** The path of `uri` from the top of the work tree at `root`, if it is in it. */
export function pathIn(root: vscode.Uri, uri: vscode.Uri): string | undefined {
  const path = uri.scheme === 'file' ? relative(root.fsPath, uri.fsPath) : '';
  const parts = path.split(sep);
  return !path || isAbsolute(path) || parts[0] === '..' || parts[0] === '.git' ? undefined : parts.join('/');
}

/** Of the work trees that hold `uri`, the one that lies inside all the others, as a submodule does. */
export function innermost<T>(
  worktrees: T[],
  rootOf: (worktree: T) => vscode.Uri,
  uri: vscode.Uri,
): T | undefined {
  const holders = worktrees.filter((each) => pathIn(rootOf(each), uri) !== undefined);
  return holders.sort((a, b) => rootOf(b).fsPath.length - rootOf(a).fsPath.length).at(0);
}

/**
 * The agent's latest forecast for one worktree, from construction until `dispose`. It asks again after an edit, after
 * branches have moved, and when the editor's Git extension has seen a change on disk. It has no regular timer.
 */
export class WorktreeForecast implements vscode.Disposable {
  readonly root: vscode.Uri;
  latest: Forecast | undefined;
  /** Why the last request failed. */
  failure: unknown;

  private readonly closing = new AbortController();
  private readonly subscription: vscode.Disposable;
  /** The files that were edited since the last scan, which the agent must read although the scan has not listed them. */
  private edited = new Map<string, number>();
  private edits = 0;
  private isScanned = false;
  private wasLive = false;
  private typing: NodeJS.Timeout | undefined;

  constructor(
    private readonly agent: AgentConnection,
    readonly repository: WorkspaceRepository,
    { rootUri, state }: GitRepository,
    private readonly onChange: () => void,
  ) {
    this.root = rootUri;
    this.subscription = state.onDidChange(() => void this.scan());
    this.refresh();
  }

  fileOf(uri: vscode.Uri): string | undefined {
    return pathIn(this.root, uri);
  }

  uriOf(file: string): vscode.Uri {
    return vscode.Uri.joinPath(this.root, file);
  }

  noteEdit(uri: vscode.Uri): void {
    this.edited.set(this.fileOf(uri)!, ++this.edits);
    if (this.hasNothingToCompare) return;
    clearTimeout(this.typing);
    this.typing = setTimeout(() => this.refresh(), TYPING_PAUSE_MS);
  }

  /** Closing a file may discard its unsaved changes. */
  noteClose(uri: vscode.Uri): void {
    if (this.edited.has(this.fileOf(uri)!)) this.noteEdit(uri);
  }

  /** A partial clone can download what its merges lack once the remote is back. */
  noteStatus(): void {
    const { wasLive } = this;
    this.wasLive = this.repository.condition === 'live';
    if (this.wasLive && !wasLive && this.latest?.branches.some(({ problem }) => problem)) this.refresh();
  }

  refresh(): void {
    void this.request();
  }

  /** The parameters that describe this worktree to the agent, with the text of each unsaved file. */
  async params(): Promise<ForecastParams> {
    const unsaved = this.unsavedDocuments().map(async (document) => {
      const bytes = await vscode.workspace.encode(document.getText(), { encoding: document.encoding });
      return { file: this.fileOf(document.uri)!, base64: Buffer.from(bytes).toString('base64') };
    });
    const saved = this.isScanned ? [...this.edited.keys()] : undefined;
    return { path: this.root.fsPath, unsaved: await Promise.all(unsaved), saved, immediate: true };
  }

  dispose(): void {
    this.closing.abort();
    this.subscription.dispose();
    clearTimeout(this.typing);
  }

  /** No edit can cause a conflict until a branch moves. */
  private get hasNothingToCompare(): boolean {
    return this.latest?.compared === 0 && !this.latest.suspended;
  }

  private unsavedDocuments(): vscode.TextDocument[] {
    return vscode.workspace.textDocuments.filter(
      (document) =>
        document.isDirty &&
        this.fileOf(document.uri) !== undefined &&
        document.offsetAt(new vscode.Position(document.lineCount, 0)) <= MAX_UNSAVED_CHARACTERS,
    );
  }

  private readonly request = coalesce(async () => {
    const { signal } = this.closing;
    const { edits } = this;
    let latest: Forecast | undefined;
    let failure: unknown;
    try {
      latest = await this.agent.call('conflicts', await this.params(), { signal });
      this.isScanned = latest.compared > 0;
    } catch (error) {
      failure = error;
    }
    if (signal.aborted) return;
    // The lines of this answer are those of an older text.
    if (edits !== this.edits && latest?.compared) return this.refresh();
    if (isDeepStrictEqual([latest, failure], [this.latest, this.failure]) && !latest?.branches.length) return;
    [this.latest, this.failure] = [latest, failure];
    this.onChange();
  });

  /** A scan takes long in a large work tree, so it runs beside the requests that an edit or a push causes. */
  private readonly scan = coalesce(async () => {
    const { edits } = this;
    if (this.latest?.compared) {
      const scanned = this.agent.call(
        'scanWorktree',
        { path: this.root.fsPath },
        { signal: this.closing.signal },
      );
      await scanned.catch(() => (this.isScanned = false));
    }
    const unsaved = this.unsavedDocuments().map(({ uri }) => this.fileOf(uri));
    this.edited = new Map([...this.edited].filter(([file, edit]) => edit > edits || unsaved.includes(file)));
    this.refresh();
  });
}
