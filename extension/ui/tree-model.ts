import { coalesce } from '../../shared/async/coalesce.ts';
import { leaf, TreeElement, type Children, type Row, type TreeNode } from './tree-node.ts';

interface TreeObserver {
  /** The row or the list of its children has changed. `gone` holds the descendants that were removed. */
  changed(element: TreeElement, gone: TreeElement[]): void;
  /** Returns the row to show in place of children that could not be listed. */
  failure(error: unknown): Row;
  /** The user is waiting for `work`. */
  busy(work: Promise<void>): void;
}

/** The rows of a view. It lists them again in the background, and reports only what differs. */
export class TreeModel {
  readonly root: TreeElement;

  constructor(
    id: string,
    roots: (limit: number) => Children | Promise<Children>,
    private readonly observer: TreeObserver,
  ) {
    this.root = new TreeElement({ key: id, row: () => ({ label: '' }), children: roots });
  }

  async childrenOf(element: TreeElement): Promise<TreeElement[]> {
    if (!element.children) await (element.listing?.first ?? this.list(element));
    return element.children!;
  }

  /** Lists again all children that have ever been asked for. A slow listing delays only the rows below it. */
  update(element = this.root): void {
    if (element.listing) void this.list(element);
  }

  private list(element: TreeElement): Promise<void> {
    if (element.listing) return element.listing.again();
    const again = coalesce(async () => this.merge(element, await this.nodesOf(element)));
    element.listing = { first: again(), again };
    return element.listing.first;
  }

  private async nodesOf(element: TreeElement): Promise<TreeNode[]> {
    const { node, limit } = element;
    try {
      const children = (await node.children?.(limit)) ?? [];
      element.failed = false;
      if (Array.isArray(children)) return children;
      const { nodes, more, total } = children;
      if (!more) return nodes;
      const description = total === undefined ? undefined : `${nodes.length} of ${total.toLocaleString()}`;
      const next = leaf('\0more', { label: 'Show more', description, icon: 'ellipsis' });
      return [...nodes, { ...next, open: () => this.extend(element, limit * 2) }];
    } catch (error) {
      element.failed = true;
      return [leaf('\0error', this.observer.failure(error))];
    }
  }

  private extend(element: TreeElement, limit: number): void {
    element.limit = limit;
    this.observer.busy(this.list(element));
  }

  private merge(parent: TreeElement, nodes: TreeNode[]): void {
    const before = parent.children;
    const known = new Map(before?.map((element) => [element.node.key, element]));
    const redrawn: TreeElement[] = [];
    parent.children = nodes.map((node) => {
      const element = known.get(node.key);
      if (!element) return new TreeElement(node, parent);
      known.delete(node.key);
      const unchanged = node.childrenKey !== undefined && node.childrenKey === element.node.childrenKey;
      if (element.setNode(node)) redrawn.push(element);
      if (!unchanged || [element, ...element.descendants].some(({ failed }) => failed)) this.update(element);
      return element;
    });
    if (!before) return;
    if (before.length !== nodes.length || parent.children.some((element, at) => element !== before[at])) {
      const gone = [...known.values()].flatMap((element) => [element, ...element.descendants]);
      this.observer.changed(parent, gone);
    }
    for (const element of redrawn) this.observer.changed(element, []);
  }
}
