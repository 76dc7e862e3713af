import type * as vscode from 'vscode';
import type { Services } from '../services.ts';
import { Tree } from '../ui/tree.ts';
import { RepositoryNode } from './sync-nodes.ts';

export const SYNC_VIEW = 'gitDht.sync';

/** As many as the first page shows. */
const COMPARED_BRANCHES = 50;

export function registerSyncView({ link, workspace }: Services): vscode.Disposable[] {
  let nodes: RepositoryNode[] = [];
  const drawn = new WeakMap<RepositoryNode, string>();
  const tree = new Tree(SYNC_VIEW, () => (nodes = shown().map((each) => new RepositoryNode(link, each))));

  /** Before a first success there is nothing to list, and the welcome text says more than a row. */
  function shown(): typeof workspace.registered {
    const { registered, state } = workspace;
    return state === 'ready' || registered.some(({ lastSuccess }) => lastSuccess) ? registered : [];
  }

  function refresh(gitDir?: string): void {
    const now = shown();
    const same = now.length === nodes.length && nodes.every((node, at) => node.repository === now[at]);
    const node = nodes.find(({ key }) => key === gitDir);
    if (!same || !gitDir) tree.refresh();
    else if (node) void refreshWhenListed(node);
  }

  /**
   * The editor loses clicks on rows that are being refreshed. So the agent first does the slow part, and of
   * the several events that one push brings, only the first leads to a refresh.
   */
  async function refreshWhenListed(node: RepositoryNode): Promise<void> {
    // The refresh shows any failure.
    const listing = await link
      .call('incomingBranches', { path: node.key, limit: COMPARED_BRANCHES })
      .catch(() => {});
    const look = JSON.stringify([
      listing,
      node.row(),
      node.repository.remotes.map(({ problems }) => problems),
    ]);
    if (listing && listing.total <= COMPARED_BRANCHES && drawn.get(node) === look) return;
    drawn.set(node, look);
    if (nodes.includes(node)) tree.refresh(node);
  }

  return [
    tree,
    workspace.onDidChange((repository) => refresh(repository?.gitDir)),
    link.onEvent((event) => event.type === 'incoming' && refresh(event.gitDir)),
  ];
}
