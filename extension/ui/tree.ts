import * as vscode from 'vscode';
import { coalesce } from '../../shared/async/coalesce.ts';
import { command } from './command.ts';
import { RowLookup, runLookups } from './row-lookup.ts';
import { joined, plainLines, plainText } from './text.ts';
import { TreeElement, type TreeObserver } from './tree-element.ts';
import type { ListChildren, TreeNode } from './tree-node.ts';

type Element = TreeElement | RowLookup;

let openerCount = 0;

/** A view of nodes with stable ids. It refreshes only the rows that differ. Without rows, the welcome text shows. */
export class Tree implements vscode.TreeDataProvider<Element>, vscode.Disposable {
  readonly view: vscode.TreeView<Element>;

  private readonly root: TreeElement;
  private readonly changes = new vscode.EventEmitter<TreeElement[] | undefined>();
  private readonly visibility: vscode.Disposable;
  /** The item that the editor was last given for each element. */
  private readonly items = new WeakMap<TreeElement, vscode.TreeItem>();
  private readonly openers = new Map<TreeElement, { id: string; registration: vscode.Disposable }>();
  private pending = { changed: new Set<TreeElement>(), removed: [] as TreeElement[] };
  private message = '';
  private outdated = false;

  readonly onDidChangeTreeData = this.changes.event;

  constructor(viewId: string, roots: ListChildren) {
    const observer: TreeObserver = {
      onChange: (element, removed) => {
        this.pending.changed.add(element);
        this.pending.removed = this.pending.removed.concat(removed);
        void this.refresh();
      },
      onBusy: (work) => void vscode.window.withProgress({ location: { viewId } }, () => work),
    };
    this.root = new TreeElement({ key: viewId, row: () => ({ label: '' }), children: roots }, observer);
    this.view = vscode.window.createTreeView(viewId, { treeDataProvider: this });
    this.visibility = this.view.onDidChangeVisibility(() => this.outdated && this.update());
  }

  /** Lists the nodes again, once the view can be seen, and refreshes those that differ. */
  update(): void {
    this.outdated = !this.view.visible;
    if (!this.outdated) this.root.update();
  }

  /** Shows a text above the rows. Do not assign `view.message`, which makes the editor put off the next refresh. */
  setMessage(message: string | undefined): void {
    this.message = plainText(message ?? '');
    if (this.message !== this.view.message) void this.refresh();
  }

  /** Lists the rows again, follows the first that `matches` on each level, and selects and expands the last one. */
  async reveal(matches: (node: TreeNode, depth: number) => boolean): Promise<void> {
    let element = this.root;
    for (let depth = 0; ; depth++) {
      const next = (await element.currentChildren()).find(({ node }) => matches(node, depth));
      if (!next) break;
      element = next;
    }
    await this.refresh();
    if (element !== this.root && element.isInTree)
      await this.view.reveal(element, { expand: true, focus: true });
  }

  getParent(element: Element): vscode.ProviderResult<TreeElement> {
    if (element instanceof RowLookup) return element.parent();
    return element.parent === this.root ? undefined : element.parent;
  }

  async getChildren(element = this.root): Promise<TreeElement[]> {
    const item = this.items.get(element);
    const children = await element.listChildren();
    if (this.items.get(element) === item) return children;
    // The row was refreshed meanwhile. The editor would attach the children to its old item, and refuse their ids later.
    this.pending.changed.add(element);
    void this.refresh();
    return [];
  }

  getTreeItem(element: Element): vscode.TreeItem {
    if (element instanceof RowLookup) throw new Error('a lookup is not a row');
    const { label, description, tooltip, icon, color, resource, context, expanded, spoken } = element.row;
    const { None, Collapsed, Expanded } = vscode.TreeItemCollapsibleState;
    const summary = joined(', ', label, description);
    const item: vscode.TreeItem = {
      id: element.id,
      label: plainText(label),
      description: description && plainText(description),
      tooltip: plainLines(tooltip ?? summary),
      iconPath: icon
        ? new vscode.ThemeIcon(icon, color ? new vscode.ThemeColor(color) : undefined)
        : undefined,
      resourceUri: resource,
      contextValue: context,
      command: element.node.open && { command: this.openerOf(element), title: '' },
      collapsibleState: element.node.children ? (expanded ? Expanded : Collapsed) : None,
      accessibilityInformation: { label: plainText(spoken ?? summary) },
    };
    this.items.set(element, item);
    return item;
  }

  dispose(): void {
    vscode.Disposable.from(this.visibility, this.view, this.changes).dispose();
    for (const { registration } of this.openers.values()) registration.dispose();
  }

  /** Reports the message, and then the pending changes as one. */
  private readonly refresh = coalesce(async () => {
    // The listing that has found the first change reports the others meanwhile.
    await new RowLookup(this.view, this.root).ready;
    if (this.message !== this.view.message) {
      this.view.message = this.message;
      await this.untilQuiet();
    }
    const { changed, removed } = this.pending;
    if (changed.size === 0) return;
    this.pending = { changed: new Set(), removed: [] };
    const lookups = [...new Set([...changed].flatMap(({ subtree }) => subtree))]
      .filter(({ children }) => children)
      .map((parent) => new RowLookup(this.view, parent));
    await Promise.all(lookups.map(({ ready }) => ready));
    this.changes.fire(changed.has(this.root) ? undefined : [...changed]);
    await runLookups(lookups);
    await this.untilQuiet();
    for (const element of removed) {
      this.openers.get(element)?.registration.dispose();
      this.openers.delete(element);
    }
  });

  /**
   * The editor puts off a report that closely follows another, and the lookups would then run before it forgets the
   * rows. So this makes a report that changes nothing, since the root is no row, and waits until that has been handled.
   */
  private untilQuiet(): Promise<void> {
    this.changes.fire([this.root]);
    return new RowLookup(this.view, this.root).ready;
  }

  /** Gives each row a command of its own, because the editor drops a command's arguments with the row's old item. */
  private openerOf(element: TreeElement): string {
    const known = this.openers.get(element);
    if (known) return known.id;
    const id = `_gitDht.openRow.${++openerCount}`;
    this.openers.set(element, { id, registration: command(id, () => element.node.open?.()) });
    return id;
  }
}
