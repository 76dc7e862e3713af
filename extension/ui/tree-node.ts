// A view is a tree of nodes. Nodes are cheap values, and each listing makes new ones.
import type * as vscode from 'vscode';
import type { WorkspaceRepository } from '../model/repository.ts';

/** The theme colours of a row that reports a problem. */
export const WARNING = 'list.warningForeground';
export const ERROR = 'list.errorForeground';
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
  expanded?: boolean;
  /** The text for screen readers, where the icon says something that the label and description do not. */
  spoken?: string;
}

/** With `more`, a last row offers the next page. */
export type Children = TreeNode[] | { nodes: TreeNode[]; more: boolean; total?: number };

export interface TreeNode {
  /** The key is unique among siblings and the same in each listing, so that selection and expansion are kept. */
  readonly key: string;
  /** Everything that the descendants depend on. While this stays the same, they are not listed again. */
  readonly childrenKey?: string;
  /** The repository that a command applies to when it is run on this row. */
  readonly repository?: WorkspaceRepository;
  row(): Row;
  /** Lists the children, or the first `limit` if there may be many. A failure is shown as a row. */
  children?(limit: number): Children | Promise<Children>;
  /** Runs on a click or Enter. */
  open?(): unknown;
}

/** Makes a node that has no children and no action. */
export function leaf(key: string, row: Row): TreeNode {
  return { key, row: () => row };
}

/** The object that identifies a row to the editor. It stays the same while each listing gives a new node with its key. */
export class TreeElement {
  readonly id: string;
  row: Row;
  /** The children are undefined until they have been listed. */
  children: TreeElement[] | undefined;
  limit = PAGE_SIZE;
  /** The last listing of its children failed. */
  failed = false;
  /** Both are set when the children are first asked for. `again` lists them once more. */
  listing: { first: Promise<void>; again: () => Promise<void> } | undefined;

  constructor(
    public node: TreeNode,
    readonly parent?: TreeElement,
  ) {
    this.id = parent ? `${parent.id}/${JSON.stringify(node.key)}` : node.key;
    this.row = node.row();
  }

  /** This row, followed by its ancestors. */
  get lineage(): TreeElement[] {
    return [this, ...(this.parent?.lineage ?? [])];
  }

  get descendants(): TreeElement[] {
    return this.children?.flatMap((child) => [child, ...child.descendants]) ?? [];
  }

  /** Replaces the node, and returns whether the row looks different. */
  setNode(node: TreeNode): boolean {
    const before = this.appearance();
    this.node = node;
    this.row = node.row();
    return this.appearance() !== before;
  }

  private appearance(): string {
    return JSON.stringify([this.row, typeof this.node.children, typeof this.node.open]);
  }
}
