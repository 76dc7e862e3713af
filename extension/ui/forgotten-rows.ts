// When the editor redraws a row, it forgets all the rows below until it has asked for them again, although they
// stay on the screen. A button or menu item that is chosen meanwhile reaches its command without a row.
import { contributes } from '../package.json';
import { inform, pick } from './dialogs.ts';
import type { Slot } from './slot.ts';

/** Longer than the editor takes to redraw, and than a menu usually stays open. */
const MEMORY_MS = 30_000;

interface Trace {
  at: number;
  /** The menus that it has had. */
  contexts: Set<string>;
}

/** The oldest first. */
const traces = new Map<Slot, Trace>();

function recent(): Map<Slot, Trace> {
  for (const [slot, { at }] of traces) {
    if (performance.now() - at < MEMORY_MS) break;
    traces.delete(slot);
  }
  return traces;
}

/** Notes that the editor may forget a row, which it drew with the menus of `drawnContext`. */
export function noteForgotten(slot: Slot, drawnContext = ''): void {
  const contexts = recent().get(slot)?.contexts ?? new Set();
  traces.delete(slot);
  traces.set(slot, { at: performance.now(), contexts: contexts.add(drawnContext) });
}

/** What leaves the top level, such as a repository that was closed, is not there to be acted on. */
function isOpen({ lineage }: Slot): boolean {
  const [top, root] = lineage.slice(-2);
  return root.children?.includes(top) ?? false;
}

export function wasForgotten(slot: Slot): boolean {
  return recent().has(slot) && isOpen(slot);
}

/** Whether the manifest puts `command` on a row of this context. */
function offers(command: string, context: string): boolean {
  return contributes.menus['view/item/context'].some((item) => {
    const pattern = /viewItem =~ \/(.*)\/$/.exec(item.when)?.[1] ?? '';
    return item.command === command && new RegExp(pattern).test(context);
  });
}

/** The row on which `command` was chosen: the only forgotten one that had it, or else the one the user names. */
export async function recoverRow(command: string): Promise<Slot | undefined> {
  const candidates = [...recent()].flatMap(([slot, { contexts }]) =>
    isOpen(slot) && [...contexts].some((context) => offers(command, context)) ? [slot] : [],
  );
  if (candidates.length === 0) return void inform('That row is no longer in the view.');
  if (candidates.length === 1) return candidates[0];
  return pick(
    'The view changed just as you chose. Which row did you mean?',
    candidates.reverse().map((value) => {
      const { label, description, icon } = value.row;
      const above = value.lineage.slice(1, -1).map(({ row }) => row.label);
      return { value, label, description, icon, detail: above.reverse().join(' › ') || undefined };
    }),
  );
}
