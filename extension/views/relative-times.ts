import * as vscode from 'vscode';
import type { Tree } from '../ui/tree.ts';

const MINUTE_MS = 60_000;

/** Lists a view's rows again each minute while it can be seen, so that "5 minutes ago" stays true. */
export function keepTimesCurrent(tree: Tree): vscode.Disposable {
  let timer: NodeJS.Timeout | undefined;
  const follow = (): void => {
    clearInterval(timer);
    if (tree.view.visible) timer = setInterval(() => tree.update(), MINUTE_MS);
  };
  follow();
  const visibility = tree.view.onDidChangeVisibility(({ visible }) => {
    follow();
    if (visible) tree.update();
  });
  return vscode.Disposable.from(visibility, { dispose: () => clearInterval(timer) });
}
