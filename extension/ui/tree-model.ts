import { Slot } from './slot.ts';
import { leaf, type Children, type Row, type TreeNode } from './tree-node.ts';

export interface TreeObserver {
  /** A slot's row, or the list of its children, differs. `gone` are the slots that left it, at any depth. */
  changed(slot: Slot, gone: Slot[]): void;
  /** The row that stands for children who could not be listed. */
  failure(error: unknown): Row;
  /** The user is waiting for `work`. */
  busy(work: Promise<void>): void;
}

/** The rows of a view. It lists them again in the background, and reports only what differs. */
export class TreeModel {
  readonly root: Slot;

  constructor(
    id: string,
    roots: (limit: number) => Children | Promise<Children>,
    private readonly observer: TreeObserver,
  ) {
    this.root = new Slot({ key: id, row: () => ({ label: '' }), children: roots });
  }

  async childrenOf(slot: Slot): Promise<Slot[]> {
    if (!slot.children) await (slot.listing ?? this.list(slot));
    return slot.children!;
  }

  /** Lists again all that was ever asked for. A slow listing holds up only the rows below it. */
  update(slot = this.root): void {
    if (slot.children || slot.listing) void this.list(slot);
  }

  /** Resolves after the listing that is under way, or else after a new one. */
  private list(slot: Slot): Promise<void> {
    slot.outdated = slot.listing !== undefined;
    return (slot.listing ??= this.nodesOf(slot).then((nodes) => {
      slot.listing = undefined;
      this.merge(slot, nodes);
      if (slot.outdated) void this.list(slot);
    }));
  }

  private async nodesOf(slot: Slot): Promise<TreeNode[]> {
    const { node, limit } = slot;
    try {
      const children = (await node.children?.(limit)) ?? [];
      slot.failed = false;
      if (Array.isArray(children)) return children;
      const { nodes, more, total } = children;
      if (!more) return nodes;
      const description = total === undefined ? undefined : `${nodes.length} of ${total.toLocaleString()}`;
      const next = leaf('\0more', { label: 'Show more', description, icon: 'ellipsis' });
      return [...nodes, { ...next, open: () => this.extend(slot, limit * 2) }];
    } catch (error) {
      slot.failed = true;
      return [leaf('\0error', this.observer.failure(error))];
    }
  }

  private extend(slot: Slot, limit: number): void {
    slot.limit = limit;
    this.observer.busy(this.list(slot).then(() => slot.listing));
  }

  private merge(parent: Slot, nodes: TreeNode[]): void {
    const before = parent.children;
    const known = new Map(before?.map((slot) => [slot.node.key, slot]));
    const redrawn: Slot[] = [];
    parent.children = nodes.map((node) => {
      const slot = known.get(node.key);
      if (!slot) return new Slot(node, parent);
      known.delete(node.key);
      const settled = node.basis !== undefined && node.basis === slot.node.basis;
      if (slot.fill(node)) redrawn.push(slot);
      if (!settled || [slot, ...slot.descendants].some(({ failed }) => failed)) this.update(slot);
      return slot;
    });
    if (!before) return;
    if (before.length !== nodes.length || parent.children.some((slot, at) => slot !== before[at])) {
      const gone = [...known.values()].flatMap((slot) => [slot, ...slot.descendants]);
      this.observer.changed(parent, gone);
    }
    for (const slot of redrawn) this.observer.changed(slot, []);
  }
}
