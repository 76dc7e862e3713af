import { posix } from 'node:path';
import * as vscode from 'vscode';
import type { ChangedFile, CommitSummary } from '../../agent/client/index.ts';
import type { FeatureContext } from '../feature.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import { rowCommand } from '../ui/command.ts';
import { showStatus } from '../ui/dialogs.ts';
import {
  BLOB_SCHEME,
  blobFileSystem,
  filePath,
  openChanges,
  openFileDiff,
  type Comparison,
} from '../ui/diff.ts';
import { formatTime, joined, shortId } from '../ui/text.ts';
import { leaf, type Children, type Row, type TreeNode } from '../ui/tree-node.ts';

/** A row whose context has the word `changes` gets Open Changes, and one with `id` gets Copy Commit ID. */
export interface ChangesNode extends TreeNode {
  readonly comparison: Comparison;
}

/** The commits of `from..to`. */
export async function commitNodes(
  agent: AgentConnection,
  range: Comparison,
  limit: number,
): Promise<Children> {
  const { path, from, to } = range;
  const { commits, more } = await agent.call('commits', { path, from, to, limit });
  return { nodes: commits.map((commit) => new CommitNode(agent, path, commit)), more };
}

/** The files that differ between two commits. */
async function fileNodes(agent: AgentConnection, comparison: Comparison, limit: number): Promise<Children> {
  const { path, from, to } = comparison;
  const { files, total } = await agent.call('changedFiles', { path, from, to, limit });
  if (total === 0) return [leaf('none', { label: 'No files changed' })];
  return { nodes: files.map((file) => new FileNode(comparison, file)), more: total > files.length, total };
}

class CommitNode implements ChangesNode {
  readonly key: string;
  readonly childrenKey: string;
  readonly comparison: Comparison;

  constructor(
    private readonly agent: AgentConnection,
    path: string,
    private readonly commit: CommitSummary,
  ) {
    this.key = commit.id;
    this.comparison = { path, from: commit.parents.at(0), to: commit.id };
    this.childrenKey = JSON.stringify(this.comparison);
  }

  row(): Row {
    const { id, parents, author, email, at, subject, body } = this.commit;
    const heading = `${shortId(id)}, ${author} <${email}>, ${formatTime(at)}`;
    return {
      label: subject || shortId(id),
      description: `${author}, ${formatTime(at)}`,
      tooltip: joined('\n\n', heading, subject, body),
      icon: parents.length > 1 ? 'git-merge' : 'git-commit',
      context: 'commit changes id',
    };
  }

  children(limit: number): Promise<Children> {
    return fileNodes(this.agent, this.comparison, limit);
  }
}

class FileNode implements TreeNode {
  readonly key: string;

  constructor(
    readonly comparison: Comparison,
    readonly file: ChangedFile,
  ) {
    // Two paths that are not UTF-8 can read the same.
    this.key = `${filePath(file)} ${file.before?.id} ${file.after?.id}`;
  }

  row(): Row {
    const { before, after } = this.file;
    const path = filePath(this.file);
    const change = !before ? 'added' : !after ? 'deleted' : before.path === path ? 'modified' : 'renamed';
    const summary = `${path}, ${change}${change === 'renamed' ? ` from ${before?.path}` : ''}`;
    return {
      label: posix.basename(path),
      description: path.includes('/') ? posix.dirname(path) : undefined,
      tooltip: summary,
      spoken: summary,
      resource: vscode.Uri.from({ scheme: BLOB_SCHEME, path: `/${path}`, fragment: change }),
    };
  }

  open(): Promise<void> {
    return openFileDiff(this.comparison, this.file);
  }
}

/** The letters and colours that the Source Control view gives to changed files. */
export const fileDecorations: vscode.FileDecorationProvider = {
  provideFileDecoration({ scheme, fragment: change }) {
    if (scheme !== BLOB_SCHEME || !change) return undefined;
    const color = new vscode.ThemeColor(`gitDecoration.${change}ResourceForeground`);
    return { badge: change[0].toUpperCase(), color };
  },
};

export function registerChangeCommands({ agent }: FeatureContext): vscode.Disposable[] {
  const options = { isReadonly: true, isCaseSensitive: true };
  return [
    vscode.workspace.registerFileSystemProvider(BLOB_SCHEME, blobFileSystem(agent), options),
    vscode.window.registerFileDecorationProvider(fileDecorations),
    rowCommand('gitDht.openChanges', (node: ChangesNode) =>
      openChanges(agent, node.comparison, node.row().label),
    ),
    rowCommand('gitDht.copyId', async ({ comparison: { to } }: ChangesNode) => {
      await vscode.env.clipboard.writeText(to);
      showStatus(`Copied ${shortId(to)}`);
    }),
  ];
}
