import * as vscode from 'vscode';
import type { Services } from '../services.ts';

const REMINDER_MS = 60_000;

/** Tells the agent when the user is at work in this window, so that it polls the plain remotes often. */
export function registerAttention({ link, workspace }: Services): vscode.Disposable[] {
  let wasFocused = vscode.window.state.focused;
  const told = new WeakSet<object>();

  function attend(returned: boolean, repositories = workspace.registered): void {
    for (const { gitDir, remotes } of repositories) {
      // An older agent lacks the method, and polls nothing.
      if (remotes.some(({ plain }) => plain)) link.call('attend', { path: gitDir, returned }).catch(() => {});
    }
  }

  const timer = setInterval(
    () => vscode.window.state.focused && vscode.window.state.active && attend(false),
    REMINDER_MS,
  );
  return [
    new vscode.Disposable(() => clearInterval(timer)),
    vscode.window.onDidChangeWindowState(({ focused, active }) => {
      if (focused && active) attend(!wasFocused);
      wasFocused = focused && active;
    }),
    // Opening a repository counts as coming back to it.
    workspace.onDidChange(() => {
      const opened = workspace.registered.filter(
        (each) => !told.has(each) && each.remotes.some(({ plain }) => plain),
      );
      for (const repository of opened) told.add(repository);
      attend(true, opened);
    }),
  ];
}
