import type * as vscode from 'vscode';
import type { AgentConnection } from './model/agent-connection.ts';
import type { ClusterWatch } from './model/cluster-watch.ts';
import type { Forecasts } from './model/forecasts.ts';
import type { GitSettings } from './model/git-settings.ts';
import type { SilencedBranches } from './model/silenced-branches.ts';
import type { Workspace } from './model/workspace.ts';

/** What each feature is given when the extension is activated. */
export interface FeatureContext {
  context: vscode.ExtensionContext;
  agent: AgentConnection;
  workspace: Workspace;
  forecasts: Forecasts;
  /** The reports that Replica Health and the drawing of regions share. */
  health: ClusterWatch<'health'>;
  gitSettings: GitSettings;
  silenced: SilencedBranches;
}

/** Registers a view or a group of commands, and returns its subscriptions for the extension to dispose of. */
export type Feature = (feature: FeatureContext) => vscode.Disposable[];
