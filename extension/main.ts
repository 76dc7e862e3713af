import * as vscode from 'vscode';
import { registerAgentCommands } from './commands/agent.ts';
import { registerChangeCommands } from './commands/changes.ts';
import { registerHistoryCommands } from './commands/history.ts';
import { registerPrefetchCommands } from './commands/prefetch.ts';
import { AgentLink } from './model/agent-link.ts';
import { Workspace } from './model/workspace.ts';
import type { Feature, Services } from './services.ts';
import { registerPaging } from './ui/tree.ts';
import { registerHistoryView } from './views/history.ts';
import { registerStateContext } from './views/state-context.ts';
import { registerSyncView } from './views/sync.ts';

const features: Feature[] = [
  registerStateContext,
  registerPaging,
  registerAgentCommands,
  registerChangeCommands,
  registerPrefetchCommands,
  registerSyncView,
  registerHistoryView,
  registerHistoryCommands,
];

/** Waits for nothing: the repositories and the agent arrive as events. */
export function activate(context: vscode.ExtensionContext): void {
  const link = new AgentLink(context.asAbsolutePath('dist/lib/agent.js'));
  const workspace = new Workspace(link);
  const services: Services = { context, link, workspace };
  context.subscriptions.push(link, workspace, ...features.flatMap((register) => register(services)));
  workspace.start();
}
