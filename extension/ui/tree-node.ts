// A view is a tree of nodes. Nodes are cheap values, and each listing makes new ones.
import type * as vscode from 'vscode';
import type { WorkspaceRepository } from '../model/repository.ts';

/** The theme colours of a row that reports a problem. */
export const WARNING = 'list.warningForeground';
export const ERROR = 'list.errorForeground';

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

/** With `more`, a last row offers the next page. `listed` is how many of `total` are here, if other nodes are too. */
export type Children = TreeNode[] | { nodes: TreeNode[]; more: boolean; total?: number; listed?: number };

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

/** Lists the children of a node, or the top rows of a view. */
export type ListChildren = (limit: number) => Children | Promise<Children>;

/** Makes a node that has no children and no action. */
export function leaf(key: string, row: Row): TreeNode {
  return { key, row: () => row };
}
