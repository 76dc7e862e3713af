import * as vscode from 'vscode';
import type { FeatureContext } from '../feature.ts';

const REMINDER_MS = 60_000;

/** Tells the agent when the user is active in this window, so that it polls the plain remotes more often. */
export function registerUserActivity({ agent, workspace }: FeatureContext): vscode.Disposable[] {
  let wasFocused = vscode.window.state.focused;
  const reported = new WeakSet<object>();

  function attend(returned: boolean, repositories = workspace.registered): void {
    for (const { gitDir, remotes } of repositories) {
      // An older agent lacks this method. It does not poll, so the failure does not matter.
      if (remotes.some(({ plain }) => plain))
        agent.call('attend', { path: gitDir, returned }).catch(() => {});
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
    // Opening a repository has the same effect as returning to the window.
    workspace.onDidChange(() => {
      const opened = workspace.registered.filter(
        (each) => !reported.has(each) && each.remotes.some(({ plain }) => plain),
      );
      for (const repository of opened) reported.add(repository);
      attend(true, opened);
    }),
  ];
}
