import * as vscode from 'vscode';
import type { Services } from '../services.ts';
import { rowCommand } from '../ui/command.ts';
import { mention } from '../ui/dialogs.ts';
import { BLOB_SCHEME, blobFileSystem, openChanges } from '../ui/diff.ts';
import { shortId } from '../ui/text.ts';
import { fileDecorations, type ChangesNode } from '../views/commit-nodes.ts';

export function registerChangeCommands({ link }: Services): vscode.Disposable[] {
  const options = { isReadonly: true, isCaseSensitive: true };
  return [
    vscode.workspace.registerFileSystemProvider(BLOB_SCHEME, blobFileSystem(link), options),
    vscode.window.registerFileDecorationProvider(fileDecorations),
    rowCommand('gitDht.openChanges', (node: ChangesNode) =>
      openChanges(link, node.comparison, node.row().label),
    ),
    rowCommand('gitDht.copyId', async ({ comparison: { to } }: ChangesNode) => {
      await vscode.env.clipboard.writeText(to);
      mention(`Copied ${shortId(to)}`);
    }),
  ];
}
