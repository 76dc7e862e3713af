import * as vscode from 'vscode';
import { listRefs } from '../model/ref-history.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import type { Services } from '../services.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { ask } from '../ui/dialogs.ts';
import { command } from '../ui/errors.ts';
import { plain } from '../ui/text.ts';
import { leaf, Tree, type Children, type TreeNode } from '../ui/tree.ts';
import { RefNode } from './history-nodes.ts';

export const HISTORY_VIEW = 'gitDht.history';

export function registerHistoryView(services: Services): vscode.Disposable[] {
  const { link, workspace } = services;
  let search = '';
  const tree = new Tree(HISTORY_VIEW, (limit) => {
    const repositories = workspace.state === 'ready' ? workspace.registered : [];
    return repositories.length === 1 ? refNodes(repositories[0], limit) : repositories.map(repositoryNode);
  });

  async function refNodes(repository: WorkspaceRepository, limit: number): Promise<Children> {
    const { refs, total } = await listRefs(link, repository, { search, limit });
    if (refs.length === 0) return [leaf('none', { label: search ? 'No ref matches' : 'No refs yet' })];
    return { nodes: refs.map((ref) => new RefNode(link, repository, ref)), more: total > refs.length, total };
  }

  function repositoryNode(repository: WorkspaceRepository): TreeNode {
    return {
      key: repository.gitDir,
      row: () => ({ label: repository.name, icon: 'repo', expanded: repository === workspace.active }),
      children: (limit) => refNodes(repository, limit),
    };
  }

  function setSearch(text: string): void {
    search = text;
    tree.view.description = text && plain(`matching "${text}"`);
    void vscode.commands.executeCommand('setContext', 'gitDht.searchingRefs', text !== '');
    tree.refresh();
  }

  /** Opens the view at `ref`, or else at the upstream of the current branch. */
  async function show(row?: { ref?: string }): Promise<void> {
    const repository = await chooseRepository(services, row);
    if (!repository) return;
    const upstream = workspace.worktreeOf(repository).state.HEAD?.upstream;
    const ref = row?.ref ?? (upstream && `refs/heads/${upstream.name}`);
    if (search) setSearch('');
    await vscode.commands.executeCommand(`${HISTORY_VIEW}.focus`);
    const roots = await tree.getChildren();
    const parent = roots.find(({ key }) => key === repository.gitDir);
    const node = (parent ? await tree.getChildren(parent) : roots).find(({ key }) => key === ref) ?? parent;
    // A refresh meanwhile makes this fail, and the view is open all the same.
    if (node) await tree.view.reveal(node, { expand: true, focus: true }).then(undefined, () => {});
  }

  return [
    tree,
    workspace.onDidChange(() => tree.refresh()),
    command('gitDht.showHistory', show),
    command('gitDht.clearRefSearch', () => setSearch('')),
    command('gitDht.searchRefs', async () => {
      const prompt = 'Part of the name of a branch, tag or other ref, even a deleted one';
      const text = await ask({ title: 'Search Refs', prompt, value: search });
      if (text !== undefined) setSearch(text);
    }),
  ];
}
