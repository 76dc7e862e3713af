// When the editor refreshes a row, its extension host forgets the ids of all rows below. It learns them again level
// by level, as the window asks for them. Those rows stay on the screen meanwhile, but an expansion finds no children
// and a button's command gets no row.
//
// `TreeView.reveal` makes the extension host look up an element's ancestors at once, without asking the window. So
// a tree starts to reveal a `RowLookup` before the refresh, and names its parent just after the ids are forgotten.
// The lookup has no tree item, which ends the call before anything is revealed.
import type * as vscode from 'vscode';
import type { TreeElement } from './tree-element.ts';

/** Makes the editor learn the ids of one row's children. Wait for `ready`, refresh the tree, and then call `run`. */
export class RowLookup {
  /** Resolves when the editor has finished all earlier refreshes, and waits for `parent`. */
  readonly ready: Promise<void>;

  private readonly ended: PromiseLike<void>;
  private onAsked!: () => void;
  private answer!: (parent: TreeElement | undefined) => void;

  constructor(
    view: vscode.TreeView<TreeElement | RowLookup>,
    private readonly element: TreeElement,
  ) {
    const asked = new Promise<void>((resolve) => (this.onAsked = resolve));
    this.ended = view.reveal(this).then(undefined, () => {});
    this.ready = Promise.race([asked, this.ended]);
  }

  /** The answer to the editor's `getParent`. */
  parent(): Promise<TreeElement | undefined> {
    this.onAsked();
    return new Promise((resolve) => (this.answer = resolve));
  }

  async run(): Promise<void> {
    this.answer?.(this.element.isInTree ? this.element.children?.at(0) : undefined);
    await this.ended;
  }
}

/** Runs lookups in turn, after the editor's pending promises and before its next message from the window. */
export async function runLookups(lookups: RowLookup[]): Promise<void> {
  await new Promise((resolve) => queueMicrotask(() => process.nextTick(resolve)));
  for (const lookup of lookups) await lookup.run();
}
