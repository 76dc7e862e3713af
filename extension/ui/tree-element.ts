import type { Row, TreeNode } from './tree-node.ts';

const PAGE_SIZE = 50;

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
