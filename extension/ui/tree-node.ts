// What a view is made of. Nodes are cheap values, made anew for each listing.
import type * as vscode from 'vscode';

/** The theme colours of a row that is in trouble. */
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
  /** For screen readers, if the label and description leave something to the icon. */
  spoken?: string;
}

/** With `more`, a last row offers the next page. */
export type Children = TreeNode[] | { nodes: TreeNode[]; more: boolean; total?: number };

export interface TreeNode {
  /** Unique among its siblings, and the same in each listing, so that selection and expansion last. */
  readonly key: string;
  /** All that its descendants depend on. While it stays the same, they are not listed again. */
  readonly basis?: string;
  row(): Row;
  /** If there may be many, the first `limit`. A failure is shown as a row. */
  children?(limit: number): Children | Promise<Children>;
  /** Runs on a click or Enter. */
  open?(): unknown;
}

/** A node that only shows something. */
export function leaf(key: string, row: Row): TreeNode {
  return { key, row: () => row };
}
