import { coalesce } from '../../shared/async/coalesce.ts';
import { describeError } from './errors.ts';
import { ERROR, leaf, type Row, type TreeNode } from './tree-node.ts';

const PAGE_SIZE = 50;

export interface TreeObserver {
  /** The row or the list of its children has changed. `removed` holds the descendants that are gone. */
  onChange(element: TreeElement, removed: TreeElement[]): void;
  /** The user is waiting for `work`. */
  onBusy(work: Promise<void>): void;
}

/**
 * A row as the editor knows it. The element and its id stay the same for as long as each listing of the parent gives
 * a node with its key. Its children are listed on the first `listChildren`, and again on each `update` after that.
 */
export class TreeElement {
  readonly id: string;
  row: Row;
  /** The children are undefined until they have been listed. */
  children: TreeElement[] | undefined;

  private limit = PAGE_SIZE;
  private failed = false;
  private firstListing: Promise<void> | undefined;
  private readonly list = coalesce(async () => this.setChildren(await this.childNodes()));

  constructor(
    public node: TreeNode,
    private readonly observer: TreeObserver,
    readonly parent?: TreeElement,
  ) {
    this.id = parent ? `${parent.id}/${JSON.stringify(node.key)}` : node.key;
    this.row = node.row();
  }

  /** This element and all that are listed below it, each before its children. */
  get subtree(): TreeElement[] {
    return [this, ...(this.children ?? []).flatMap((child) => child.subtree)];
  }

  get isInTree(): boolean {
    return !this.parent || (this.parent.children!.includes(this) && this.parent.isInTree);
  }

  async listChildren(): Promise<TreeElement[]> {
    await (this.firstListing ??= this.list());
    return this.children!;
  }

  /** Like `listChildren`, but from a listing that begins after this call. */
  async currentChildren(): Promise<TreeElement[]> {
    if (this.firstListing) await this.list();
    return this.listChildren();
  }

  /** Lists the children again in the background. A slow listing delays only the rows below it. */
  update(): void {
    if (this.firstListing) void this.list();
  }

  private async childNodes(): Promise<TreeNode[]> {
    const { node, limit } = this;
    try {
      const children = (await node.children?.(limit)) ?? [];
      this.failed = false;
      if (Array.isArray(children)) return children;
      const { nodes, more, total, listed = nodes.length } = children;
      if (!more) return nodes;
      const description = total === undefined ? undefined : `${listed} of ${total.toLocaleString()}`;
      const next = leaf('\0more', { label: 'Show more', description, icon: 'ellipsis' });
      return [...nodes, { ...next, open: () => this.extend(limit * 2) }];
    } catch (error) {
      this.failed = true;
      return [leaf('\0error', { label: describeError(error), icon: 'error', color: ERROR })];
    }
  }

  private extend(limit: number): void {
    this.limit = limit;
    this.observer.onBusy(this.list());
  }

  private setChildren(nodes: TreeNode[]): void {
    const before = this.children;
    const unlisted = new Map(before?.map((child) => [child.node.key, child]));
    this.children = nodes.map((node) => {
      const known = unlisted.get(node.key);
      unlisted.delete(node.key);
      known?.setNode(node);
      return known ?? new TreeElement(node, this.observer, this);
    });
    if (
      before &&
      (before.length !== nodes.length || this.children.some((child, at) => child !== before[at]))
    ) {
      const removed = [...unlisted.values()].flatMap((child) => child.subtree);
      this.observer.onChange(this, removed);
    }
  }

  private setNode(node: TreeNode): void {
    const sameChildren = node.childrenKey !== undefined && node.childrenKey === this.node.childrenKey;
    const before = this.appearance();
    this.node = node;
    this.row = node.row();
    if (this.appearance() !== before) this.observer.onChange(this, []);
    if (!sameChildren || this.subtree.some(({ failed }) => failed)) this.update();
  }

  private appearance(): string {
    return JSON.stringify([this.row, typeof this.node.children, typeof this.node.open]);
  }
}
