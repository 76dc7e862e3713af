import type * as vscode from 'vscode';
import { Tree, type TreeNode } from './tree.ts';

/**
 * A small tree that changes often. While the editor reloads a row's parent it forgets the row, and a click
 * on it reaches its command without one. So this redraws only what differs, and updates the nodes in place.
 */
export class LiveTree extends Tree {
  /** By parent, or by this tree for the roots. */
  private readonly listed = new WeakMap<object, TreeNode[]>();
  private readonly drawn = new WeakMap<TreeNode, string>();

  /** Nodes of one key must be of one kind, and give all their children at once. */
  constructor(
    viewId: string,
    private readonly current: () => TreeNode[],
  ) {
    super(viewId, current);
  }

  update(): void {
    this.compare(undefined, this.current());
  }

  override async getChildren(parent?: TreeNode): Promise<TreeNode[]> {
    const nodes = await super.getChildren(parent);
    this.listed.set(parent ?? this, nodes);
    return nodes;
  }

  override getTreeItem(node: TreeNode): vscode.TreeItem {
    this.drawn.set(node, JSON.stringify(node.row()));
    return super.getTreeItem(node);
  }

  private compare(parent: TreeNode | undefined, fresh: TreeNode[]): void {
    const nodes = this.listed.get(parent ?? this);
    if (!nodes) return;
    if (nodes.length !== fresh.length || nodes.some(({ key }, at) => key !== fresh[at].key))
      return this.refresh(parent);
    for (const [at, node] of nodes.entries()) {
      Object.assign(node, fresh[at]);
      if (JSON.stringify(node.row()) !== this.drawn.get(node)) this.refresh(node);
      else if (node.children) this.compare(node, node.children(Infinity) as TreeNode[]);
    }
  }
}
