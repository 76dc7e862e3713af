import * as vscode from 'vscode';
import { coalesce } from '../../shared/async/coalesce.ts';
import { parseGitUrl } from '../../shared/protocol/git-url.ts';
import type { FeatureContext } from '../feature.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command } from '../ui/command.ts';
import { describeError } from '../ui/errors.ts';
import { plainText } from '../ui/text.ts';
import { emptyPage } from './page.ts';
import { describeExchange, notice, type Report } from './report.ts';

const AGENT_DOWN =
  'The agent is not running. Start it with Git DHT: Restart Agent, and this page will follow.';

/** An editor tab that shows one repository's last exchange, and follows the agent's events while it is visible. */
class ExplainPanel {
  readonly panel: vscode.WebviewPanel;
  private readonly name: string;
  private readonly path: string;
  private closed = false;
  private readonly refresh = coalesce(async () => {
    if (this.closed || !this.panel.visible) return;
    const { content, summary } = await this.load();
    if (!this.closed) void this.panel.webview.postMessage({ content: content.source, summary });
  });

  constructor(
    private readonly agent: AgentConnection,
    private readonly repository: WorkspaceRepository,
  ) {
    const { gitDir, name, path } = repository;
    this.name = name;
    this.path = path;
    const options = {
      enableScripts: true,
      enableForms: false,
      enableFindWidget: true,
      localResourceRoots: [],
    };
    const title = plainText(`Explain Sync: ${name}`);
    this.panel = vscode.window.createWebviewPanel('gitDht.explain', title, vscode.ViewColumn.Active, options);
    const subscriptions = vscode.Disposable.from(
      // The editor unloads a hidden page, which asks for its content again when it is shown.
      this.panel.webview.onDidReceiveMessage(() => this.refresh()),
      agent.onDidChange(() => this.refresh()),
      agent.onEvent((event) => event.type === 'exchange' && event.gitDir === gitDir && this.refresh()),
    );
    this.panel.onDidDispose(() => {
      this.closed = true;
      subscriptions.dispose();
    });
    this.panel.webview.html = emptyPage();
  }

  private async load(): Promise<Report> {
    const { agent, name, path } = this;
    if (agent.state !== 'up')
      return notice(name, agent.state === 'down' ? AGENT_DOWN : 'The agent is starting.');
    try {
      const usesHelper = this.repository.worktrees[0].state.remotes.some(
        ({ fetchUrl = '' }) => parseGitUrl(fetchUrl).helper === 'dht',
      );
      return describeExchange(name, await agent.call('explain', { path }), usesHelper);
    } catch (error) {
      return notice(name, describeError(error));
    }
  }
}

export function registerExplain(feature: FeatureContext): vscode.Disposable[] {
  const panels = new Map<string, vscode.WebviewPanel>();
  return [
    command('gitDht.explain', async (row) => {
      const repository = await chooseRepository(feature, row, { unregistered: true });
      if (!repository) return;
      const { gitDir } = repository;
      if (panels.has(gitDir)) return panels.get(gitDir)!.reveal();
      const { panel } = new ExplainPanel(feature.agent, repository);
      panels.set(gitDir, panel);
      panel.onDidDispose(() => panels.delete(gitDir));
    }),
    new vscode.Disposable(() => panels.forEach((panel) => void panel.dispose())),
  ];
}
