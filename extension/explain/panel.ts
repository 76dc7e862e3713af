import * as vscode from 'vscode';
import type { AgentLink } from '../model/agent-link.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import type { Services } from '../services.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command } from '../ui/command.ts';
import { explain } from '../ui/errors.ts';
import { plain } from '../ui/text.ts';
import { emptyPage } from './page.ts';
import { describeExchange, notice, type Report } from './report.ts';

const AGENT_DOWN =
  'The agent is not running. Start it with Git DHT: Restart Agent, and this page will follow.';

/** An editor tab that shows one repository's last exchange, and follows the agent's events while it is visible. */
class ExplainPanel {
  readonly panel: vscode.WebviewPanel;
  private readonly name: string;
  private readonly path: string;
  private loading = false;
  private outdated = false;
  private closed = false;

  constructor(
    private readonly link: AgentLink,
    { gitDir, name, path }: WorkspaceRepository,
  ) {
    this.name = name;
    this.path = path;
    const options = {
      enableScripts: true,
      enableForms: false,
      enableFindWidget: true,
      localResourceRoots: [],
    };
    const title = plain(`Explain Sync: ${name}`);
    this.panel = vscode.window.createWebviewPanel('gitDht.explain', title, vscode.ViewColumn.Active, options);
    const subscriptions = vscode.Disposable.from(
      // A hidden page is unloaded, and asks again when it is back.
      this.panel.webview.onDidReceiveMessage(() => this.refresh()),
      link.onDidChange(() => this.refresh()),
      link.onEvent((event) => event.type === 'exchange' && event.gitDir === gitDir && this.refresh()),
    );
    this.panel.onDidDispose(() => {
      this.closed = true;
      subscriptions.dispose();
    });
    this.panel.webview.html = emptyPage();
  }

  /** Events that come during a load are served together by one more. */
  private async refresh(): Promise<void> {
    this.outdated = true;
    if (this.loading) return;
    this.loading = true;
    while (this.outdated && !this.closed && this.panel.visible) {
      this.outdated = false;
      const { content, summary } = await this.load();
      if (!this.closed) void this.panel.webview.postMessage({ content: content.source, summary });
    }
    this.loading = false;
  }

  private async load(): Promise<Report> {
    const { link, name, path } = this;
    if (link.state !== 'up')
      return notice(name, link.state === 'down' ? AGENT_DOWN : 'The agent is starting.');
    try {
      return describeExchange(name, await link.call('explain', { path }));
    } catch (error) {
      return notice(name, explain(error));
    }
  }
}

export function registerExplain(services: Services): vscode.Disposable[] {
  const panels = new Map<string, vscode.WebviewPanel>();
  return [
    command('gitDht.explain', async (row) => {
      const repository = await chooseRepository(services, row, { unregistered: true });
      if (!repository) return;
      const { gitDir } = repository;
      if (panels.has(gitDir)) return panels.get(gitDir)!.reveal();
      const { panel } = new ExplainPanel(services.link, repository);
      panels.set(gitDir, panel);
      panel.onDidDispose(() => panels.delete(gitDir));
    }),
    new vscode.Disposable(() => panels.forEach((panel) => void panel.dispose())),
  ];
}
