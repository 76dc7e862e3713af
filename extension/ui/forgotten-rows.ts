// When the editor redraws a row, it forgets all the rows below until it has asked for them again, although they
// stay on the screen. A button or menu item that is chosen meanwhile reaches its command without a row.
import { contributes } from '../package.json';
import { notify, pickUnlessOne } from './dialogs.ts';
import type { TreeElement } from './tree-node.ts';

/** How long a forgotten row is kept. This is longer than a redraw takes, and than a menu usually stays open. */
const MEMORY_MS = 30_000;

interface ForgottenRow {
  at: number;
  /** The context values that the row has been drawn with. They decide which menu items it had. */
  contexts: Set<string>;
}

/** The row that was forgotten longest ago comes first. */
const forgottenRows = new Map<TreeElement, ForgottenRow>();

function recent(): Map<TreeElement, ForgottenRow> {
  for (const [element, { at }] of forgottenRows) {
    if (performance.now() - at < MEMORY_MS) break;
    forgottenRows.delete(element);
  }
  return forgottenRows;
}

/** Notes that the editor may forget a row, which it drew with the menus of `drawnContext`. */
export function noteForgotten(element: TreeElement, drawnContext = ''): void {
  const contexts = recent().get(element)?.contexts ?? new Set();
  forgottenRows.delete(element);
  forgottenRows.set(element, { at: performance.now(), contexts: contexts.add(drawnContext) });
}

/** Whether the row's top-level ancestor is still listed. A command must not act on a repository that was closed. */
function isOpen({ lineage }: TreeElement): boolean {
  const [top, root] = lineage.slice(-2);
  return root.children?.includes(top) ?? false;
}

export function wasForgotten(element: TreeElement): boolean {
  return recent().has(element) && isOpen(element);
}

/** Whether the manifest puts `command` on a row of this context. */
function offers(command: string, context: string): boolean {
  return contributes.menus['view/item/context'].some((item) => {
    const pattern = /viewItem =~ \/(.*)\/$/.exec(item.when)?.[1] ?? '';
    return item.command === command && new RegExp(pattern).test(context);
  });
}

/** Finds the row on which `command` was chosen. If several forgotten rows had that command, it asks the user. */
export async function recoverRow(command: string): Promise<TreeElement | undefined> {
  const candidates = [...recent()].flatMap(([element, { contexts }]) =>
    isOpen(element) && [...contexts].some((context) => offers(command, context)) ? [element] : [],
  );
  if (candidates.length === 0) return notify('That row is no longer in the view.');
  const choices = candidates.reverse().map((value) => {
    const { label, description, icon } = value.row;
    const above = value.lineage.slice(1, -1).map(({ row }) => row.label);
    return { value, label, description, icon, detail: above.reverse().join(' › ') || undefined };
  });
  return pickUnlessOne('The view changed just as you chose. Which row did you mean?', choices);
}
