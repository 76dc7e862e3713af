import * as vscode from 'vscode';
import { explain, rowCommand } from './errors.ts';
import { plain, plainLines } from './text.ts';

const PAGE_SIZE = 50;

/** How a node looks. Its strings are shown as plain text. */
export interface Row {
  label: string;
  description?: string;
  tooltip?: string;
  /** A codicon's name, and a theme colour's. */
  icon?: string;
  color?: string;
  /** Gives the row a file's icon and decorations. */
  resource?: vscode.Uri;
  /** The `viewItem` of menus. */
  context?: string;
  /** Runs, with the node as its argument, on a click or Enter. */
  command?: string;
  expanded?: boolean;
  /** For screen readers, if the label and description leave something to the icon. */
  spoken?: string;
}

/** With `more`, a last row offers the next page. */
export type Children = TreeNode[] | { nodes: TreeNode[]; more: boolean; total?: number };

export interface TreeNode {
  /** Unique among its siblings, and the same after a refresh, so that selection and expansion last. */
  readonly key: string;
  row(): Row;
  /** If there may be many, the first `limit`. A failure is shown as a row. */
  children?(limit: number): Children | Promise<Children>;
}

/** A node that only shows something. */
export function leaf(key: string, row: Row): TreeNode {
  return { key, row: () => row };
}

class MoreNode implements TreeNode {
  readonly key = '\0more';

  constructor(
    private readonly description: string | undefined,
    readonly show: () => void,
  ) {}

  row(): Row {
    return {
      label: 'Show more',
      description: this.description,
      icon: 'ellipsis',
      command: 'gitDht.showMore',
    };
  }
}

export function registerPaging(): vscode.Disposable[] {
  return [rowCommand('gitDht.showMore', (node: MoreNode) => node.show())];
}

/** A view of nodes. When `roots` gives none, the manifest's welcome text shows. */
export class Tree implements vscode.TreeDataProvider<TreeNode>, vscode.Disposable {
  readonly view: vscode.TreeView<TreeNode>;

  private readonly changes = new vscode.EventEmitter<TreeNode | undefined>();
  private readonly parents = new WeakMap<TreeNode, TreeNode | undefined>();
  private readonly limits = new Map<string, number>();

  readonly onDidChangeTreeData = this.changes.event;

  constructor(
    viewId: string,
    private readonly roots: (limit: number) => Children | Promise<Children>,
  ) {
    this.view = vscode.window.createTreeView(viewId, { treeDataProvider: this });
  }

  /** Draws a node and its children again, or the whole tree. */
  refresh(node?: TreeNode): void {
    this.changes.fire(node);
  }

  getParent(node: TreeNode): TreeNode | undefined {
    return this.parents.get(node);
  }

  async getChildren(parent?: TreeNode): Promise<TreeNode[]> {
    const nodes = await this.load(parent).catch((error: unknown) => {
      const label = explain(error);
      return [leaf('\0error', { label, tooltip: label, icon: 'error', color: 'list.errorForeground' })];
    });
    for (const node of nodes) this.parents.set(node, parent);
    return nodes;
  }

  getTreeItem(node: TreeNode): vscode.TreeItem {
    const { label, description, tooltip, icon, color, resource, context, command, expanded, spoken } =
      node.row();
    const { None, Collapsed, Expanded } = vscode.TreeItemCollapsibleState;
    const summary = [label, description].filter(Boolean).join(', ');
    return {
      id: this.idOf(node),
      label: plain(label),
      description: description && plain(description),
      tooltip: plainLines(tooltip ?? summary),
      iconPath: icon
        ? new vscode.ThemeIcon(icon, color ? new vscode.ThemeColor(color) : undefined)
        : undefined,
      resourceUri: resource,
      contextValue: context,
      command: command ? { command, title: '', arguments: [node] } : undefined,
      collapsibleState: node.children ? (expanded ? Expanded : Collapsed) : None,
      accessibilityInformation: { label: plain(spoken ?? summary) },
    };
  }

  dispose(): void {
    this.view.dispose();
    this.changes.dispose();
  }

  private idOf(node: TreeNode | undefined): string {
    return node ? `${this.idOf(this.parents.get(node))}/${JSON.stringify(node.key)}` : '';
  }

  private async load(parent: TreeNode | undefined): Promise<TreeNode[]> {
    const id = this.idOf(parent);
    const limit = this.limits.get(id) ?? PAGE_SIZE;
    const children = (await (parent ? parent.children?.(limit) : this.roots(limit))) ?? [];
    if (Array.isArray(children)) return children;
    const { nodes, more, total } = children;
    if (!more) return nodes;
    const shown = total === undefined ? undefined : `${nodes.length} of ${total.toLocaleString()}`;
    const next = new MoreNode(shown, () => {
      this.limits.set(id, limit * 2);
      this.refresh(parent);
    });
    return [...nodes, next];
  }
}
