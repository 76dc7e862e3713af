import * as vscode from 'vscode';
import { coalesce } from '../../shared/async/coalesce.ts';
import { plainText } from '../ui/text.ts';
import { emptyPage } from './page.ts';
import type { Report } from './report.ts';

export interface PageSource {
  /** The title of the tab. */
  title: string;
  /** Makes the content. `closed` aborts when the tab is closed. */
  load(closed: AbortSignal): Report | Promise<Report>;
  /** Calls `refresh` whenever the content may have changed. The result is disposed of with the tab. */
  follow(refresh: () => unknown, panel: vscode.WebviewPanel): vscode.Disposable[];
}

/** The editor tabs of one kind. Each loads its content again after a change, while it is visible. */
export class LivePages implements vscode.Disposable {
  private readonly panels = new Map<string, vscode.WebviewPanel>();

  /** `name` and `style` go into the page as they are, so they must not hold a user's text. */
  constructor(
    private readonly viewType: string,
    private readonly name: string,
    private readonly style = '',
  ) {}

  /** Shows the tab that has this key, or opens one for `source`. */
  show(key: string, source: PageSource): void {
    const open = this.panels.get(key);
    if (open) return open.reveal();
    const panel = vscode.window.createWebviewPanel(
      this.viewType,
      plainText(source.title),
      vscode.ViewColumn.Active,
      { enableScripts: true, enableForms: false, enableFindWidget: true, localResourceRoots: [] },
    );
    const closing = new AbortController();
    const refresh = coalesce(async () => {
      if (closing.signal.aborted || !panel.visible) return;
      const { content, summary } = await source.load(closing.signal);
      if (!closing.signal.aborted) void panel.webview.postMessage({ content: content.source, summary });
    });
    const subscriptions = vscode.Disposable.from(
      // The editor unloads a hidden page, which asks for its content again when it is shown.
      panel.webview.onDidReceiveMessage(() => refresh()),
      ...source.follow(refresh, panel),
    );
    this.panels.set(key, panel);
    panel.onDidDispose(() => {
      closing.abort();
      subscriptions.dispose();
      this.panels.delete(key);
    });
    panel.webview.html = emptyPage(this.name, this.style);
  }

  dispose(): void {
    for (const panel of this.panels.values()) panel.dispose();
  }
}
