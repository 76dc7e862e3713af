import type * as vscode from 'vscode';
import { registerAgentCommands, registerVersionNotice } from './commands/agent.ts';
import { registerClone } from './commands/clone.ts';
import { registerConnectCommands } from './commands/connect.ts';
import { registerHistoryCommands } from './commands/history.ts';
import { registerMirror } from './commands/mirror.ts';
import { registerPacks } from './commands/packs.ts';
import { registerPrefetchCommands } from './commands/prefetch.ts';
import { registerPush } from './commands/push.ts';
import { registerRowActions } from './commands/row-actions.ts';
import { registerSignInCommands } from './commands/sign-in.ts';
import { registerUnread } from './commands/unread.ts';
import { registerExplain } from './explain/panel.ts';
import type { Feature, FeatureContext } from './feature.ts';
import { registerCacheSize, registerSettings } from './features/apply-settings.ts';
import { registerCommandPath, registerHelperNotice } from './features/command-path.ts';
import { registerUserActivity } from './features/user-activity.ts';
import { registerFileBadges } from './forecast/file-badges.ts';
import { registerLineMarks } from './forecast/line-marks.ts';
import { registerThreeWayDiff } from './forecast/three-way.ts';
import { registerWhoElse } from './forecast/who-else.ts';
import { AgentConnection } from './model/agent-connection.ts';
import { ClusterWatch } from './model/cluster-watch.ts';
import { Forecasts } from './model/forecasts.ts';
import { GitSettings } from './model/git-settings.ts';
import { SilencedBranches } from './model/silenced-branches.ts';
import { Workspace } from './model/workspace.ts';
import { registerConflictNotice } from './notices/conflict.ts';
import { registerFirstRun } from './notices/first-run.ts';
import { registerForcePushNotice } from './notices/force-push.ts';
import { registerRegions } from './regions/panel.ts';
import { reportError } from './ui/errors.ts';
import { registerMemoryFiles } from './ui/memory-files.ts';
import { registerActivityView } from './views/activity.ts';
import { registerChangeCommands } from './views/commit-nodes.ts';
import { registerHealthView } from './views/health.ts';
import { registerHistoryView } from './views/history.ts';
import { registerStateContext } from './views/state-context.ts';
import { registerStatusBar } from './views/status-bar.ts';
import { registerSyncView } from './views/sync.ts';

const features: Feature[] = [
  registerStateContext,
  registerClone,
  registerConnectCommands,
  registerMirror,
  registerSignInCommands,
  registerSettings,
  registerUserActivity,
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
  registerActivityView,
  registerUnread,
  registerRowActions,
  registerMemoryFiles,
  registerLineMarks,
  registerFileBadges,
  registerThreeWayDiff,
  registerWhoElse,
  registerConflictNotice,
  registerHealthView,
  registerRegions,
  registerPacks,
  registerCacheSize,
  registerHistoryView,
  registerHistoryCommands,
];

/** Activation returns at once. The features learn of repositories and of the agent through events. */
export function activate(context: vscode.ExtensionContext): void {
  const agent = new AgentConnection(context.asAbsolutePath('dist/lib/agent.js'));
  const workspace = new Workspace(agent);
  const forecasts = new Forecasts(agent, workspace);
  const health = new ClusterWatch('health', agent, workspace);
  const silenced = new SilencedBranches(context.globalState);
  const gitSettings = new GitSettings(context.globalState, agent, reportError);
  const feature: FeatureContext = { context, agent, workspace, forecasts, health, gitSettings, silenced };
  context.subscriptions.push(
    agent,
    workspace,
    forecasts,
    gitSettings,
    silenced,
    ...features.flatMap((register) => register(feature)),
  );
  workspace.start();
}
