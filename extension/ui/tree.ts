import * as vscode from 'vscode';
import { command } from './command.ts';
import { describeError } from './errors.ts';
import { noteForgotten, wasForgotten } from './forgotten-rows.ts';
import { joined, plainLines, plainText } from './text.ts';
import { TreeModel } from './tree-model.ts';
import { ERROR, type Children, type Row, type TreeElement } from './tree-node.ts';

/** How long a removed row may still be on the screen. */
const REMOVED_ROW_MS = 30_000;
/** The editor asks for the children of an expanded row well within this time. */
const EXPANSION_MS = 300;
/** The editor gathers changes until they pause, and has redrawn for them well within this time of the last. */
const REDRAW_MS = 1000;

let openers = 0;

/**
 * A view of nodes. When `roots` gives none, the manifest's welcome text shows.
 *
 * When the editor redraws a row, it forgets the rows below until it has asked for them again. To keep that time
 * short, the tree reports only real changes, and only after it has listed the new children. A click or an expansion
 * that still falls into that time is recovered.
 */
export class Tree implements vscode.TreeDataProvider<TreeElement>, vscode.Disposable {
  readonly view: vscode.TreeView<TreeElement>;

  private readonly model: TreeModel;
  private readonly changes = new vscode.EventEmitter<TreeElement[] | undefined>();
  private readonly subscriptions: vscode.Disposable[];
  /** The changes that have not been reported to the editor yet. */
  private readonly changed = new Set<TreeElement>();
  /** The changes that have been reported, and that the editor may not have redrawn yet. */
  private reported = { elements: new WeakSet<TreeElement>(), until: 0 };
  /** The editor's pending requests for children. A request is stale if its row has been redrawn since. */
  private readonly awaited = new Set<{ element: TreeElement; stale: boolean }>();
  private readonly drawn = new WeakMap<TreeElement, Row>();
  private readonly expanding = new Set<TreeElement>();
  private readonly openers = new Map<TreeElement, { id: string; registration: vscode.Disposable }>();
  private outdated = false;

  readonly onDidChangeTreeData = this.changes.event;

  constructor(viewId: string, roots: (limit: number) => Children | Promise<Children>) {
    this.model = new TreeModel(viewId, roots, {
      changed: (element, gone) => {
        this.forget(gone);
        this.disposeOpeners(gone);
        this.redraw(element);
      },
      failure: (error) => ({ label: describeError(error), icon: 'error', color: ERROR }),
      busy: (work) => void vscode.window.withProgress({ location: { viewId } }, () => work),
    });
    const view = (this.view = vscode.window.createTreeView(viewId, { treeDataProvider: this }));
    this.subscriptions = [
      view.onDidChangeVisibility(() => this.outdated && this.update()),
      view.onDidExpandElement(({ element }) => this.keepExpanded(element)),
      view.onDidCollapseElement(({ element }) => this.expanding.delete(element)),
      view,
      this.changes,
    ];
  }

  /** Lists the nodes again, once the view can be seen, and draws those that differ. */
  update(): void {
    this.outdated = !this.view.visible;
    if (!this.outdated) this.model.update();
  }

  getParent({ parent }: TreeElement): TreeElement | undefined {
    return parent === this.model.root ? undefined : parent;
  }

  async getChildren(element = this.model.root): Promise<TreeElement[]> {
    this.expanding.delete(element);
    if (element.children) return element.children;
    const request = { element, stale: false };
    this.awaited.add(request);
    const children = await this.model.childrenOf(element);
    this.awaited.delete(request);
    // The editor would attach the answer to a row that it has dropped, and later refuse the same ids as duplicates.
    if (request.stale) this.changed.add(element);
    this.reportChanges();
    return request.stale ? [] : children;
  }

  getTreeItem(element: TreeElement): vscode.TreeItem {
    for (const request of this.awaited) request.stale ||= request.element.lineage.includes(element);
    this.drawn.set(element, element.row);
    if (element.parent?.lineage.some((above) => this.awaitsRedraw(above))) this.forget([element]);
    const { label, description, tooltip, icon, color, resource, context, expanded, spoken } = element.row;
    const { None, Collapsed, Expanded } = vscode.TreeItemCollapsibleState;
    const summary = joined(', ', label, description);
    return {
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
  }

  dispose(): void {
    for (const subscription of this.subscriptions) subscription.dispose();
    for (const { registration } of this.openers.values()) registration.dispose();
  }

  private redraw(element: TreeElement): void {
    this.changed.add(element);
    this.reportChanges();
  }

  /**
   * Reports the changes after this turn of the event loop, so that one listing causes one redraw. A change above a
   * pending request is held back, because its redraw would wait for that request with its rows forgotten.
   */
  private reportChanges(): void {
    setImmediate(() => {
      const held = [...this.awaited].flatMap(({ element }) => element.lineage);
      const due = [...this.changed].filter((element) => !held.includes(element));
      for (const element of due) {
        this.changed.delete(element);
        this.expectRedraw(element);
      }
      if (due.length > 0) this.changes.fire(due.includes(this.model.root) ? undefined : due);
    });
  }

  /** Notes that a redraw will make the editor forget the rows below `element`, even those that it draws until then. */
  private expectRedraw(element: TreeElement): void {
    const now = performance.now();
    const elements = now < this.reported.until ? this.reported.elements : new WeakSet<TreeElement>();
    this.reported = { elements: elements.add(element), until: now + REDRAW_MS };
    this.forget(element.descendants);
  }

  private awaitsRedraw(element: TreeElement): boolean {
    return performance.now() < this.reported.until && this.reported.elements.has(element);
  }

  private forget(elements: TreeElement[]): void {
    for (const element of elements) {
      const row = this.drawn.get(element);
      if (row) noteForgotten(element, row.context);
    }
  }

  /** Gives each row a command of its own, because the editor forgets a shared command's arguments with the row. */
  private openerOf(element: TreeElement): string {
    const known = this.openers.get(element);
    if (known) return known.id;
    const id = `_gitDht.openRow.${++openers}`;
    this.openers.set(element, { id, registration: command(id, () => element.node.open?.()) });
    return id;
  }

  private disposeOpeners(gone: TreeElement[]): void {
    const openable = gone.filter((element) => this.openers.has(element));
    if (openable.length === 0) return;
    setTimeout(() => {
      for (const element of openable) {
        this.openers.get(element)?.registration.dispose();
        this.openers.delete(element);
      }
    }, REMOVED_ROW_MS).unref();
  }

  /** Expands a row again if a redraw has collapsed it before the editor asked for its children. */
  private keepExpanded(element: TreeElement): void {
    if (!wasForgotten(element)) return;
    this.expanding.add(element);
    setTimeout(() => {
      if (!this.expanding.delete(element) || !this.view.visible) return;
      // This waits for the redraw, and fails if the row has gone.
      this.view.reveal(element, { expand: true, select: false }).then(undefined, () => {});
    }, EXPANSION_MS);
  }
}
