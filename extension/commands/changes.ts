import * as vscode from 'vscode';
import type { FeatureContext } from '../feature.ts';
import { rowCommand } from '../ui/command.ts';
import { showStatus } from '../ui/dialogs.ts';
import { BLOB_SCHEME, blobFileSystem, openChanges } from '../ui/diff.ts';
import { shortId } from '../ui/text.ts';
import { fileDecorations, type ChangesNode } from '../views/commit-nodes.ts';

export function registerChangeCommands({ agent }: FeatureContext): vscode.Disposable[] {
  const options = { isReadonly: true, isCaseSensitive: true };
  return [
    vscode.workspace.registerFileSystemProvider(BLOB_SCHEME, blobFileSystem(agent), options),
    vscode.window.registerFileDecorationProvider(fileDecorations),
    rowCommand('gitDht.openChanges', (node: ChangesNode) =>
      openChanges(agent, node.comparison, node.row().label),
    ),
    rowCommand('gitDht.copyId', async ({ comparison: { to } }: ChangesNode) => {
      await vscode.env.clipboard.writeText(to);
      showStatus(`Copied ${shortId(to)}`);
    }),
  ];
}
