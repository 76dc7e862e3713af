import type { Row, TreeNode } from './tree-node.ts';

const PAGE_SIZE = 50;

/** A place in a tree, which the editor knows as one row for as long as nodes of one key fill it. */
export class Slot {
  readonly id: string;
  row: Row;
  /** Undefined until they have been listed. */
  children: Slot[] | undefined;
  limit = PAGE_SIZE;
  /** The last listing of its children failed. */
  failed = false;
  /** The listing that is under way, and whether another must follow it. */
  listing: Promise<void> | undefined;
  outdated = false;

  constructor(
    public node: TreeNode,
    readonly parent?: Slot,
  ) {
    this.id = parent ? `${parent.id}/${JSON.stringify(node.key)}` : node.key;
    this.row = node.row();
  }

  /** Itself, then its ancestors. */
  get lineage(): Slot[] {
    return [this, ...(this.parent?.lineage ?? [])];
  }

  get descendants(): Slot[] {
    return this.children?.flatMap((child) => [child, ...child.descendants]) ?? [];
  }

  /** Takes a newer node. True if the row looks different. */
  fill(node: TreeNode): boolean {
    const before = this.look();
    this.node = node;
    this.row = node.row();
    return this.look() !== before;
  }

  private look(): string {
    return JSON.stringify([this.row, typeof this.node.children, typeof this.node.open]);
  }
}
