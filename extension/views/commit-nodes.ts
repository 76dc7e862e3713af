import { posix } from 'node:path';
import * as vscode from 'vscode';
import type { ChangedFile, CommitSummary } from '../../agent/client/index.ts';
import { webUrl } from '../../agent/commands/web-url.ts';
import type { FeatureContext } from '../feature.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { rowCommand } from '../ui/command.ts';
import { showStatus } from '../ui/dialogs.ts';
import { BLOB_SCHEME, blobFileSystem, filePath, openChanges, openFileDiff } from '../ui/diff.ts';
import type { Comparison } from '../ui/diff.ts';
import { formatTime, joined, shortId } from '../ui/text.ts';
import { leaf, type Children, type Row, type TreeNode } from '../ui/tree-node.ts';

/**
 * The words of a row's context choose its commands: `changes` for Open Changes, `id` for Copy Commit ID, `target` for
 * checking out, merging and the like, `pickable` for Cherry-Pick, and `hosted` for Open on Host.
 */
export interface ChangesNode extends TreeNode {
  readonly comparison: Comparison;
  /** The remote's branch whose newest value `comparison.to` is, if the row stands for that. */
  readonly branch?: { name: string; source: string };
}

/** The URL of a remote, if it has web pages. A cluster has none, but the host that it mirrors has. */
export function hostOf({ remotes }: WorkspaceRepository, remote: string): string | undefined {
  const { url = '', plain, via, warnings } = remotes.find(({ name }) => name === remote) ?? {};
  const isHost = via || (plain && !warnings?.some(({ kind }) => kind === 'polled-cluster'));
  return isHost && webUrl(url, '') ? url : undefined;
}

/** The fields of a node whose children depend only on `comparison`. */
export function comparing(key: string, comparison: Comparison): Omit<ChangesNode, 'row'> {
  return { key, comparison, childrenKey: JSON.stringify(comparison) };
}

/** The commits of `from..to`. */
export async function commitNodes(
  agent: AgentConnection,
  range: Comparison,
  limit: number,
): Promise<Children> {
  const { path, from, to, exclude } = range;
  const { commits, more } = await agent.call('commits', { path, from, to, exclude, limit });
  return { nodes: commits.map((commit) => commitNode(agent, range, commit)), more };
}

/** The files that differ between two commits. */
async function fileNodes(agent: AgentConnection, comparison: Comparison, limit: number): Promise<Children> {
  const { path, from, to } = comparison;
  const { files, total } = await agent.call('changedFiles', { path, from, to, limit });
  if (total === 0) return [leaf('none', { label: 'No files changed' })];
  return { nodes: files.map((file) => fileNode(comparison, file)), more: total > files.length, total };
}

/** `look` replaces parts of the usual row. */
export function commitNode(
  agent: AgentConnection,
  { path, host }: Pick<Comparison, 'path' | 'host'>,
  commit: CommitSummary,
  look: Partial<Row> = {},
): ChangesNode {
  const { id, parents, author, email, at, subject, body } = commit;
  const comparison = { path, from: parents.at(0), to: id, host };
  const row = (): Row => ({
    label: subject || shortId(id),
    description: `${author}, ${formatTime(at)}`,
    tooltip: joined('\n\n', `${shortId(id)}, ${author} <${email}>, ${formatTime(at)}`, subject, body),
    icon: parents.length > 1 ? 'git-merge' : 'git-commit',
    context: joined(' ', 'commit changes id target', parents.length < 2 && 'pickable', host && 'hosted'),
    ...look,
  });
  return { ...comparing(id, comparison), row, children: (limit) => fileNodes(agent, comparison, limit) };
}

function fileNode(comparison: Comparison, file: ChangedFile): TreeNode {
  const { before, after } = file;
  const path = filePath(file);
  const change = !before ? 'added' : !after ? 'deleted' : before.path === path ? 'modified' : 'renamed';
  const summary = `${path}, ${change}${change === 'renamed' ? ` from ${before?.path}` : ''}`;
  const row = (): Row => ({
    label: posix.basename(path),
    description: path.includes('/') ? posix.dirname(path) : undefined,
    tooltip: summary,
    spoken: summary,
    resource: vscode.Uri.from({ scheme: BLOB_SCHEME, path: `/${path}`, fragment: change }),
  });
  // Two paths that are not UTF-8 can read the same, so the key holds the ids too.
  return { key: `${path} ${before?.id} ${after?.id}`, row, open: () => openFileDiff(comparison, file) };
}

/** The letters and colours that the Source Control view gives to changed files. */
const fileDecorations: vscode.FileDecorationProvider = {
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
