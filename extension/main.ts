import * as vscode from 'vscode';
import { registerAgentCommands } from './commands/agent.ts';
import { registerChangeCommands } from './commands/changes.ts';
import { registerHistoryCommands } from './commands/history.ts';
import { registerClone } from './commands/clone.ts';
import { registerConnectCommands } from './commands/connect.ts';
import { registerMirror } from './commands/mirror.ts';
import { registerPrefetchCommands } from './commands/prefetch.ts';
import { registerPush } from './commands/push.ts';
import { registerSignIn } from './commands/sign-in.ts';
import { registerSignOut } from './commands/sign-out.ts';
import { registerExplain } from './explain/panel.ts';
import { AgentLink } from './model/agent-link.ts';
import { registerSettings } from './features/apply-settings.ts';
import { registerAttention } from './features/attention.ts';
import { registerCacheSize } from './features/cache-size.ts';
import { registerCommandPath } from './features/command-path.ts';
import { Workspace } from './model/workspace.ts';
import { registerVersionNotice } from './notices/agent-version.ts';
import { registerFirstRun } from './notices/first-run.ts';
import { registerForcePushNotice } from './notices/force-push.ts';
import { registerHelperNotice } from './notices/missing-helper.ts';
import type { Feature, Services } from './services.ts';
import { registerHistoryView } from './views/history.ts';
import { registerHealthView } from './views/health.ts';
import { registerPacksView } from './views/packs.ts';
import { registerStateContext } from './views/state-context.ts';
import { registerStatusBar } from './views/status-bar.ts';
import { registerSyncView } from './views/sync.ts';

const features: Feature[] = [
  registerStateContext,
  registerClone,
  registerConnectCommands,
  registerMirror,
  registerSignIn,
  registerSignOut,
  registerSettings,
  registerAttention,
  registerVersionNotice,
  registerFirstRun,
  registerForcePushNotice,
  registerCommandPath,
  registerHelperNotice,
  registerStatusBar,
  registerAgentCommands,
  registerChangeCommands,
  registerPrefetchCommands,
  registerPush,
  registerExplain,
  registerSyncView,
  registerHealthView,
  registerPacksView,
  registerCacheSize,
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
