import type * as vscode from 'vscode';
import { OBSERVED_NOTE, shortRef } from '../../agent/client/index.ts';
import { count } from '../../shared/format.ts';
import { LivePages, type PageSource } from '../explain/live-page.ts';
import { html, type Markup } from '../explain/markup.ts';
import type { Report } from '../explain/report.ts';
import type { FeatureContext } from '../feature.ts';
import { listUpdates, paramsOf, valueOf, type HistoryScope } from '../model/ref-history.ts';
import { rowCommand } from '../ui/command.ts';
import { describeError } from '../ui/errors.ts';
import { joined } from '../ui/text.ts';
import type { RefNode } from '../views/history-nodes.ts';
import { drawValues, STYLE } from './table.ts';
import { linkValues } from './values.ts';

const MAX_UPDATES = 100;

/** An editor tab that draws one ref's updates, and follows new ones while it is visible. */
class RefGraph implements PageSource {
  readonly title: string;
  private readonly name: string;
  /** The ancestry of commits never changes, so it is read again only for other values. */
  private ancestry: { ids: string; ancestors: Record<string, string[]> } | undefined;

  constructor(
    private readonly feature: FeatureContext,
    private readonly scope: HistoryScope,
    private readonly ref: string,
  ) {
    this.name = `${scope.remote}/${shortRef(ref)}`;
    this.title = `Graph: ${this.name}`;
  }

  follow(refresh: () => unknown): vscode.Disposable[] {
    const { repository } = this.scope;
    return [
      this.feature.workspace.onDidChange(
        (changed) => (!changed || changed.gitDir === repository.gitDir) && refresh(),
      ),
    ];
  }

  async load(closed: AbortSignal): Promise<Report> {
    const { summary, body } = await this.draw(closed).catch((error) => ({
      summary: describeError(error),
      body: undefined,
    }));
    const content = html`<h1><bdi>${this.name}</bdi></h1>
      <p class="quiet">${summary}</p>
      ${body}`;
    return { content, summary };
  }

  private async draw(signal: AbortSignal): Promise<{ summary: string; body?: Markup }> {
    const { scope, ref } = this;
    const history = await listUpdates(this.feature.agent, scope, { ref, limit: MAX_UPDATES });
    const updates = history.updates.slice(0, MAX_UPDATES);
    if (updates.length === 0) return { summary: 'The agent has observed no change of this ref yet.' };
    const forced = updates.filter(({ kind }) => kind === 'forced').length;
    const amount = `${history.updates.length > MAX_UPDATES ? 'The last ' : ''}${count(updates.length, 'update')}`;
    const summary = `${joined(', ', `${amount} in ${scope.repository.name}`, forced && `${forced} of them forced`)}.`;
    // Fast-forwards alone need no commits to be drawn.
    const branches = updates.slice(0, -1).some(({ kind }) => kind === 'forced' || kind === 'created');
    const { ancestors, problem } = await this.readAncestry(branches ? updates.map(valueOf) : [], signal);
    const notes = [history.readOnly === 'plain' && OBSERVED_NOTE, problem].map(
      (note) => note && html`<p class="quiet">${note}</p>`,
    );
    return { summary, body: html`${notes}${drawValues(linkValues(updates, ancestors))}` };
  }

  /** Without the ancestry, such as from an agent of the first release, the fast-forwards can still be drawn. */
  private async readAncestry(
    ids: string[],
    signal: AbortSignal,
  ): Promise<{ ancestors: Record<string, string[]>; problem?: string }> {
    if (ids.length === 0) return { ancestors: {} };
    if (this.ancestry?.ids === ids.join()) return this.ancestry;
    try {
      const { ancestors } = await this.feature.agent.call(
        'ancestry',
        { ...paramsOf(this.scope), ids },
        { signal },
      );
      this.ancestry = { ids: ids.join(), ancestors };
      return { ancestors };
    } catch (error) {
      return { ancestors: {}, problem: `The values could not be compared. ${describeError(error)}` };
    }
  }
}

export function registerRefGraph(feature: FeatureContext): vscode.Disposable[] {
  const pages = new LivePages('gitDht.refGraph', 'Ref Graph', STYLE);
  return [
    pages,
    rowCommand('gitDht.showRefGraph', ({ repository, remote, ref }: RefNode) => {
      const key = JSON.stringify([repository.gitDir, remote, ref]);
      pages.show(key, new RefGraph(feature, { repository, remote }, ref));
    }),
  ];
}
