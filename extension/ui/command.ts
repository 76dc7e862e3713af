import * as vscode from 'vscode';
import { reportError } from './errors.ts';
import { recoverRow } from './forgotten-rows.ts';
import { TreeElement } from './tree-node.ts';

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

/** Registers a command that needs a row, and gets it even if the editor has lost it in a redraw. */
export function rowCommand<T>(id: string, run: (row: T) => unknown): vscode.Disposable {
  return command<T>(id, async (given) => {
    const row = given ?? ((await recoverRow(id))?.node as T | undefined);
    if (row) await run(row);
  });
}
