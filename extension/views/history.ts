import * as vscode from 'vscode';
import { OBSERVED_NOTE } from '../../agent/client/index.ts';
import { BRANCHES } from '../../shared/git/ref-name.ts';
import type { FeatureContext } from '../feature.ts';
import { listRefs } from '../model/ref-history.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command } from '../ui/command.ts';
import { ask } from '../ui/dialogs.ts';
import { plainText } from '../ui/text.ts';
import { leaf, type Children, type TreeNode } from '../ui/tree-node.ts';
import { Tree } from '../ui/tree.ts';
import { refNode } from './history-nodes.ts';

export const HISTORY_VIEW = 'gitDht.history';

export function registerHistoryView(feature: FeatureContext): vscode.Disposable[] {
  const { agent, workspace } = feature;
  let search = '';
  /** The editor remembers by key whether a row is expanded, so the rows to open get new keys each time. */
  let opened: { repository: WorkspaceRepository; ref?: string; times: number } | undefined;
  const tree: Tree = new Tree(HISTORY_VIEW, (limit) => {
    // What the agent has observed is on this machine, so it needs no connection.
    const repositories = workspace.registered.filter(
      ({ plain, lastSuccess }) => workspace.state === 'ready' || (plain && lastSuccess),
    );
    tree.view.message = repositories.length === 1 && repositories[0].plain ? OBSERVED_NOTE : undefined;
    return repositories.length === 1 ? refNodes(repositories[0], limit) : repositories.map(repositoryNode);
  });

  async function refNodes(repository: WorkspaceRepository, limit: number): Promise<Children> {
    const { refs, total } = await listRefs(agent, repository, { search, limit });
    if (refs.length === 0) return [leaf('none', { label: search ? 'No ref matches' : 'No refs yet' })];
    const target = opened?.repository === repository ? (opened.ref ?? refs[0].ref) : undefined;
    const nodes = refs.map((each) =>
      refNode(agent, repository, each, each.ref === target ? opened?.times : undefined),
    );
    return { nodes, more: total > refs.length, total };
  }

  function repositoryNode(repository: WorkspaceRepository): TreeNode {
    const times = opened?.repository === repository ? opened.times : 0;
    return {
      key: `${repository.gitDir} ${times}`,
      row: () => ({
        label: repository.name,
        description: repository.plain ? 'as the agent has observed it' : undefined,
        icon: 'repo',
        expanded: times > 0 || repository === workspace.active,
      }),
      children: (limit) => refNodes(repository, limit),
    };
  }

  function setSearch(text: string): void {
    search = text;
    tree.view.description = text && plainText(`matching "${text}"`);
    void vscode.commands.executeCommand('setContext', 'gitDht.searchingRefs', text !== '');
    tree.update();
  }

  /** Opens the view at `ref`, or else at the current branch's upstream, or else at the default branch. */
  async function show(row?: { ref?: string }): Promise<void> {
    const repository = await chooseRepository(feature, row);
    if (!repository) return;
    const upstream = workspace.worktreeOf(repository).state.HEAD?.upstream;
    const ref = row?.ref ?? (upstream && BRANCHES + upstream.name);
    opened = { repository, ref, times: (opened?.times ?? 0) + 1 };
    setSearch('');
    await vscode.commands.executeCommand(`${HISTORY_VIEW}.focus`);
  }

  return [
    tree,
    workspace.onDidChange(() => tree.update()),
    command('gitDht.showHistory', show),
    command('gitDht.clearRefSearch', () => setSearch('')),
    command('gitDht.searchRefs', async () => {
      const prompt = 'Part of the name of a branch, tag or other ref, even a deleted one';
      const text = await ask({ title: 'Search Refs', prompt, value: search });
      if (text !== undefined) setSearch(text);
    }),
  ];
}
