import * as vscode from 'vscode';
import { OBSERVED_NOTE, shortRef } from '../../agent/client/index.ts';
import { coalesce } from '../../shared/async/coalesce.ts';
import { count } from '../../shared/format.ts';
import { html, type Markup } from '../explain/markup.ts';
import { emptyPage } from '../explain/page.ts';
import type { FeatureContext } from '../feature.ts';
import { listUpdates, paramsOf, valueOf, type HistoryScope } from '../model/ref-history.ts';
import { rowCommand } from '../ui/command.ts';
import { describeError } from '../ui/errors.ts';
import { joined, plainText } from '../ui/text.ts';
import type { RefNode } from '../views/history-nodes.ts';
import { drawValues, STYLE } from './table.ts';
import { linkValues } from './values.ts';

const MAX_UPDATES = 100;

/** An editor tab that draws one ref's updates, and follows new ones while it is visible. */
class RefGraphPanel {
  readonly panel: vscode.WebviewPanel;
  private readonly name: string;
  private readonly closing = new AbortController();
  /** The ancestry of commits never changes, so it is read again only for other values. */
  private ancestry: { ids: string; ancestors: Record<string, string[]> } | undefined;
  private readonly refresh = coalesce(async () => {
    if (this.closing.signal.aborted || !this.panel.visible) return;
    const { summary, body } = await this.load().catch((error) => ({
      summary: describeError(error),
      body: undefined,
    }));
    const content = html`<h1><bdi>${this.name}</bdi></h1>
      <p class="quiet">${summary}</p>
      ${body}`;
    if (!this.closing.signal.aborted)
      void this.panel.webview.postMessage({ content: content.source, summary });
  });

  constructor(
    private readonly feature: FeatureContext,
    private readonly scope: HistoryScope,
    private readonly ref: string,
  ) {
    this.name = `${scope.remote}/${shortRef(ref)}`;
    const options = {
      enableScripts: true,
      enableForms: false,
      enableFindWidget: true,
      localResourceRoots: [],
    };
    const title = plainText(`Graph: ${this.name}`);
    this.panel = vscode.window.createWebviewPanel(
      'gitDht.refGraph',
      title,
      vscode.ViewColumn.Active,
      options,
    );
    const subscriptions = vscode.Disposable.from(
      // The editor unloads a hidden page, which asks for its content again when it is shown.
      this.panel.webview.onDidReceiveMessage(() => this.refresh()),
      feature.workspace.onDidChange(
        (changed) => (!changed || changed.gitDir === scope.repository.gitDir) && this.refresh(),
      ),
    );
    this.panel.onDidDispose(() => {
      this.closing.abort();
      subscriptions.dispose();
    });
    this.panel.webview.html = emptyPage('Ref Graph', STYLE);
  }

  private async load(): Promise<{ summary: string; body?: Markup }> {
    const { scope, ref } = this;
    const history = await listUpdates(this.feature.agent, scope, { ref, limit: MAX_UPDATES });
    const updates = history.updates.slice(0, MAX_UPDATES);
    if (updates.length === 0) return { summary: 'The agent has observed no change of this ref yet.' };
    const forced = updates.filter(({ kind }) => kind === 'forced').length;
    const amount = `${history.updates.length > MAX_UPDATES ? 'The last ' : ''}${count(updates.length, 'update')}`;
    const summary = `${joined(', ', `${amount} in ${scope.repository.name}`, forced && `${forced} of them forced`)}.`;
    // Fast-forwards alone need no commits to be drawn.
    const branches = updates.slice(0, -1).some(({ kind }) => kind === 'forced' || kind === 'created');
    const { ancestors, problem } = await this.readAncestry(branches ? updates.map(valueOf) : []);
    const notes = [history.readOnly === 'plain' && OBSERVED_NOTE, problem].map(
      (note) => note && html`<p class="quiet">${note}</p>`,
    );
    return { summary, body: html`${notes}${drawValues(linkValues(updates, ancestors))}` };
  }

  /** Without the ancestry, such as from an agent of the first release, the fast-forwards can still be drawn. */
  private async readAncestry(
    ids: string[],
  ): Promise<{ ancestors: Record<string, string[]>; problem?: string }> {
    if (ids.length === 0) return { ancestors: {} };
    if (this.ancestry?.ids === ids.join()) return this.ancestry;
    try {
      const options = { signal: this.closing.signal };
      const { ancestors } = await this.feature.agent.call(
        'ancestry',
        { ...paramsOf(this.scope), ids },
        options,
      );
      this.ancestry = { ids: ids.join(), ancestors };
      return { ancestors };
    } catch (error) {
      return { ancestors: {}, problem: `The values could not be compared. ${describeError(error)}` };
    }
  }
}

export function registerRefGraph(feature: FeatureContext): vscode.Disposable[] {
  const panels = new Map<string, vscode.WebviewPanel>();
  return [
    rowCommand('gitDht.showRefGraph', ({ repository, remote, ref }: RefNode) => {
      const key = JSON.stringify([repository.gitDir, remote, ref]);
      if (panels.has(key)) return panels.get(key)!.reveal();
      const { panel } = new RefGraphPanel(feature, { repository, remote }, ref);
      panels.set(key, panel);
      panel.onDidDispose(() => panels.delete(key));
    }),
    new vscode.Disposable(() => panels.forEach((panel) => void panel.dispose())),
  ];
}
