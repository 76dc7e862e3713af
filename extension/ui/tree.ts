import * as vscode from 'vscode';
import { command } from './command.ts';
import { explain } from './errors.ts';
import { noteForgotten, wasForgotten } from './forgotten-rows.ts';
import type { Slot } from './slot.ts';
import { plain, plainLines } from './text.ts';
import { TreeModel } from './tree-model.ts';
import { ERROR, type Children, type Row } from './tree-node.ts';

/** How long a row that has gone may still be on the screen. */
const LINGER_MS = 30_000;
/** The editor asks for the children of an expanded row well within this time. */
const EXPANSION_MS = 300;
/** The editor gathers changes until they pause, and has redrawn for them well within this time of the last. */
const REDRAW_MS = 1000;

let openers = 0;

/**
 * A view of nodes. When `roots` gives none, the manifest's welcome text shows.
 *
 * The editor forgets the rows below one that it redraws, until it has asked for them again. So it is told only of
 * real changes, and only once the answers are ready; and what the user does in the moment that remains is made good.
 */
export class Tree implements vscode.TreeDataProvider<Slot>, vscode.Disposable {
  readonly view: vscode.TreeView<Slot>;

  private readonly model: TreeModel;
  private readonly changes = new vscode.EventEmitter<Slot[] | undefined>();
  private readonly subscriptions: vscode.Disposable[];
  /** Changes that the editor has yet to hear of. */
  private readonly changed = new Set<Slot>();
  /** Changes that it has heard of, and may not have redrawn for. */
  private heard = { slots: new WeakSet<Slot>(), until: 0 };
  /** Those whose children the editor is waiting for, and whether it has redrawn them since it asked. */
  private readonly awaited = new Set<{ slot: Slot; overtaken: boolean }>();
  private readonly drawn = new WeakMap<Slot, Row>();
  private readonly expanding = new Set<Slot>();
  private readonly openers = new Map<Slot, { id: string; registration: vscode.Disposable }>();
  private outdated = false;

  readonly onDidChangeTreeData = this.changes.event;

  constructor(viewId: string, roots: (limit: number) => Children | Promise<Children>) {
    this.model = new TreeModel(viewId, roots, {
      changed: (slot, gone) => {
        this.forget(gone);
        this.retire(gone);
        this.redraw(slot);
      },
      failure: (error) => ({ label: explain(error), icon: 'error', color: ERROR }),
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

  getParent({ parent }: Slot): Slot | undefined {
    return parent === this.model.root ? undefined : parent;
  }

  async getChildren(slot = this.model.root): Promise<Slot[]> {
    this.expanding.delete(slot);
    if (slot.children) return slot.children;
    const request = { slot, overtaken: false };
    this.awaited.add(request);
    const children = await this.model.childrenOf(slot);
    this.awaited.delete(request);
    // The editor would file these under a row that it has dropped, and then refuse their ids as duplicates.
    if (request.overtaken) this.changed.add(slot);
    this.announce();
    return request.overtaken ? [] : children;
  }

  getTreeItem(slot: Slot): vscode.TreeItem {
    for (const request of this.awaited) request.overtaken ||= request.slot.lineage.includes(slot);
    this.drawn.set(slot, slot.row);
    if (slot.parent?.lineage.some((above) => this.awaitsRedraw(above))) this.forget([slot]);
    const { label, description, tooltip, icon, color, resource, context, expanded, spoken } = slot.row;
    const { None, Collapsed, Expanded } = vscode.TreeItemCollapsibleState;
    const summary = [label, description].filter(Boolean).join(', ');
    return {
      id: slot.id,
      label: plain(label),
      description: description && plain(description),
      tooltip: plainLines(tooltip ?? summary),
      iconPath: icon
        ? new vscode.ThemeIcon(icon, color ? new vscode.ThemeColor(color) : undefined)
        : undefined,
      resourceUri: resource,
      contextValue: context,
      command: slot.node.open && { command: this.openerOf(slot), title: '' },
      collapsibleState: slot.node.children ? (expanded ? Expanded : Collapsed) : None,
      accessibilityInformation: { label: plain(spoken ?? summary) },
    };
  }

  dispose(): void {
    for (const subscription of this.subscriptions) subscription.dispose();
    for (const { registration } of this.openers.values()) registration.dispose();
  }

  private redraw(slot: Slot): void {
    this.changed.add(slot);
    this.announce();
  }

  /** Soon, so that one listing makes one redraw. A redraw above an awaited row waits, with its rows forgotten. */
  private announce(): void {
    setImmediate(() => {
      const held = [...this.awaited].flatMap(({ slot }) => slot.lineage);
      const due = [...this.changed].filter((slot) => !held.includes(slot));
      for (const slot of due) {
        this.changed.delete(slot);
        this.expectRedraw(slot);
      }
      if (due.length > 0) this.changes.fire(due.includes(this.model.root) ? undefined : due);
    });
  }

  /** That will lose the rows below `slot`: those drawn so far, and those drawn until it comes. */
  private expectRedraw(slot: Slot): void {
    const now = performance.now();
    const slots = now < this.heard.until ? this.heard.slots : new WeakSet<Slot>();
    this.heard = { slots: slots.add(slot), until: now + REDRAW_MS };
    this.forget(slot.descendants);
  }

  private awaitsRedraw(slot: Slot): boolean {
    return performance.now() < this.heard.until && this.heard.slots.has(slot);
  }

  private forget(slots: Slot[]): void {
    for (const slot of slots) {
      const row = this.drawn.get(slot);
      if (row) noteForgotten(slot, row.context);
    }
  }

  /** A command of the row's own. The editor would drop the arguments of a shared one along with the row. */
  private openerOf(slot: Slot): string {
    const known = this.openers.get(slot);
    if (known) return known.id;
    const id = `_gitDht.openRow.${++openers}`;
    this.openers.set(slot, { id, registration: command(id, () => slot.node.open?.()) });
    return id;
  }

  private retire(gone: Slot[]): void {
    const openable = gone.filter((slot) => this.openers.has(slot));
    if (openable.length === 0) return;
    setTimeout(() => {
      for (const slot of openable) {
        this.openers.get(slot)?.registration.dispose();
        this.openers.delete(slot);
      }
    }, LINGER_MS).unref();
  }

  /** A redraw that is under way closes the row again, and then the editor never asks for its children. */
  private keepExpanded(slot: Slot): void {
    if (!wasForgotten(slot)) return;
    this.expanding.add(slot);
    setTimeout(() => {
      if (!this.expanding.delete(slot) || !this.view.visible) return;
      // This waits for the redraw, and fails if the row has gone.
      this.view.reveal(slot, { expand: true, select: false }).then(undefined, () => {});
    }, EXPANSION_MS);
  }
}
