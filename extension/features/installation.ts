import { join } from 'node:path';
import type * as vscode from 'vscode';
import { recordInstallation } from '../../agent/commands/editor-record.ts';
import { findGit } from '../../platform/spawn-git.ts';

export function launcherFolder({ globalStorageUri }: vscode.ExtensionContext): string {
  return join(globalStorageUri.fsPath, 'bin');
}

/** Tells the uninstall hook where this editor keeps the extension and its launchers, and which git it runs. */
export function noteInstallation(context: vscode.ExtensionContext): void {
  recordInstallation({ folder: context.extensionPath, launchers: launcherFolder(context), git: findGit() });
}
