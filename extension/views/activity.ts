// The Activity view: a feed of the pushes to all branches, with its filters and its count of unread pushes.
import * as vscode from 'vscode';
import { coalesce } from '../../shared/async/coalesce.ts';
import { count } from '../../shared/format.ts';
import type { FeatureContext } from '../feature.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { innermost, pathIn } from '../model/worktree-forecast.ts';
import { command, rowCommand } from '../ui/command.ts';
import { ask, notify, pick } from '../ui/dialogs.ts';
import { joined, plainText } from '../ui/text.ts';
import { TreeElement } from '../ui/tree-element.ts';
import { leaf, type Children, type TreeNode } from '../ui/tree-node.ts';
import { Tree } from '../ui/tree.ts';
import { pushNode, type PushNode } from './activity-nodes.ts';
import { keepTimesCurrent } from './relative-times.ts';

const ACTIVITY_VIEW = 'gitDht.activity';

interface Filter {
  author?: string;
  file?: string;
}

export function registerActivityView({ agent, workspace }: FeatureContext): vscode.Disposable[] {
  let filter: Filter = {};
  let counted = '';
  const tree = new Tree(ACTIVITY_VIEW, (limit) => {
    const { registered } = workspace;
    return registered.length === 1 ? pushNodes(registered[0], limit) : registered.map(repositoryNode);
  });

  async function pushNodes(repository: WorkspaceRepository, limit: number): Promise<Children> {
    const { pushes, total } = await agent.call('activity', { path: repository.gitDir, limit, ...filter });
    if (total === 0)
      return [
        leaf('none', { label: filter.author || filter.file ? 'No push matches' : 'No pushes seen yet' }),
      ];
    return {
      nodes: pushes.map((push) => pushNode(agent, repository, push)),
      more: total > pushes.length,
      total,
    };
  }

  function repositoryNode(repository: WorkspaceRepository): TreeNode {
    return {
      key: repository.gitDir,
      row: () => ({ label: repository.name, icon: 'repo', expanded: true }),
      children: (limit) => pushNodes(repository, limit),
    };
  }

  /** The view shows a failure, such as that of an older agent. */
  const summaries = (): Promise<({ unread: number; authors: string[] } | undefined)[]> =>
    Promise.all(
      workspace.registered.map(({ gitDir }) =>
        agent.call('activity', { path: gitDir, limit: 0 }).catch(() => undefined),
      ),
    );

  const updateBadge = coalesce(async () => {
    const value = (await summaries()).reduce((sum, each) => sum + (each?.unread ?? 0), 0);
    tree.view.badge =
      value > 0 ? { value, tooltip: count(value, 'unread push', 'unread pushes') } : undefined;
  });

  function update(): void {
    tree.update();
    void updateBadge();
  }

  function setFilter(next: Filter): void {
    filter = next;
    const { author, file } = filter;
    tree.view.description = plainText(
      joined(', ', author && `by ${author.replace(/ <.*/, '')}`, file && `in ${file}`),
    );
    void vscode.commands.executeCommand('setContext', 'gitDht.filteringActivity', Boolean(author || file));
    tree.update();
  }

  async function showFiltered(change: Filter): Promise<void> {
    setFilter({ ...filter, ...change });
    await vscode.commands.executeCommand(`${ACTIVITY_VIEW}.focus`);
  }

  async function filterByAuthor(): Promise<void> {
    const authors = new Set((await summaries()).flatMap((each) => each?.authors ?? []));
    if (authors.size === 0) return notify('No pushes have been seen yet.');
    const author = await pick(
      'Show the pushes with commits by',
      [...authors].map((value) => ({ value, label: value })),
    );
    if (author) await showFiltered({ author });
  }

  async function filterByPath(): Promise<void> {
    const uri = vscode.window.activeTextEditor?.document.uri;
    const worktree = uri && innermost(workspace.worktrees, ({ rootUri }) => rootUri, uri);
    const active = worktree && pathIn(worktree.rootUri, uri);
    const answer = await ask({
      title: 'Filter by Path',
      prompt: 'A file or folder, from the top of the repository',
      value: filter.file ?? active,
    });
    const parts = answer?.split(/[/\\]/).filter((part) => part && part !== '.');
    if (parts) await showFiltered({ file: parts.join('/') || undefined });
  }

  const markRead = ({ repository, push }: PushNode): Promise<null> =>
    agent.call('markRead', { path: repository.gitDir, pushes: [push.number] });

  return [
    tree,
    keepTimesCurrent(tree),
    // A status comes after every poll, and changes nothing here unless the repositories or their remotes are others.
    workspace.onDidChange(() => {
      const before = counted;
      counted = JSON.stringify(
        workspace.registered.map(({ gitDir, remotes }) => [
          gitDir,
          remotes.map(({ url, plain }) => [url, plain]),
        ]),
      );
      if (counted !== before) update();
    }),
    agent.onEvent((event) => event.type === 'activity' && workspace.find(event.gitDir) && update()),
    tree.view.onDidExpandElement(({ element }) => {
      if (element instanceof TreeElement && 'push' in element.node)
        markRead(element.node as PushNode).catch(() => {});
    }),
    command('gitDht.filterByAuthor', filterByAuthor),
    command('gitDht.filterByPath', filterByPath),
    command('gitDht.clearActivityFilter', () => setFilter({})),
    rowCommand('gitDht.markRead', markRead),
    command('gitDht.markAllRead', () =>
      Promise.all(workspace.registered.map(({ gitDir }) => agent.call('markRead', { path: gitDir }))),
    ),
  ];
}
