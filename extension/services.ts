import type * as vscode from 'vscode';
import type { AgentLink } from './model/agent-link.ts';
import type { Workspace } from './model/workspace.ts';

export interface Services {
  context: vscode.ExtensionContext;
  link: AgentLink;
  workspace: Workspace;
}

/** A view or a group of commands. It returns all that it has subscribed to, and the extension owns that. */
export type Feature = (services: Services) => vscode.Disposable[];
