import * as vscode from 'vscode';
import { notify } from './dialogs.ts';
import { reportError } from './errors.ts';
import { TreeElement } from './tree-element.ts';

/** Registers a command whose failure is reported. When it is run on a row, it is given the row's node. */
export function command<T>(id: string, run: (argument?: T) => unknown): vscode.Disposable {
  return vscode.commands.registerCommand(id, async (argument?: unknown) => {
    try {
      await run((argument instanceof TreeElement ? argument.node : argument) as T | undefined);
    } catch (error) {
      reportError(error);
    }
  });
}

/** Registers a command that needs a row. The editor gives it none if the row was removed while its menu was open. */
export function rowCommand<T>(id: string, run: (row: T) => unknown): vscode.Disposable {
  return command<T>(id, (row) =>
    row ? run(row) : notify('That row is no longer in the view, so nothing was done.'),
  );
}
