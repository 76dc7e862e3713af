// Show Regions: an editor tab that draws where one repository's copies are, from the reports of Replica Health.
import * as vscode from 'vscode';
import { LivePages } from '../explain/live-page.ts';
import { agentNotice, notice, type Report } from '../explain/report.ts';
import type { FeatureContext } from '../feature.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command } from '../ui/command.ts';
import { describeError } from '../ui/errors.ts';
import { STYLE } from './drawing.ts';
import { describeRegions } from './report.ts';

function load({ agent, health }: FeatureContext, gitDir: string, name: string): Report {
  if (agent.state !== 'up') return agentNotice(name, agent.state === 'down');
  const sources = health.sources.filter(({ scope }) => scope.path === gitDir);
  if (sources.length === 0) return notice(name, 'This repository is not prefetched in this window.');
  const reports = sources.flatMap(({ latest }) => latest?.repository ?? []);
  const pending = sources.find(({ latest }) => !latest);
  if (pending && !reports.some(({ placement }) => placement))
    return notice(name, pending.failure ? describeError(pending.failure) : 'Measuring...');
  return describeRegions(name, reports);
}

export function registerRegions(feature: FeatureContext): vscode.Disposable[] {
  const { agent, health } = feature;
  const pages = new LivePages('gitDht.regions', 'Regions', STYLE);
  return [
    pages,
    command('gitDht.showRegions', async (row) => {
      const repository = await chooseRepository(feature, row);
      if (!repository) return;
      const { gitDir, name } = repository;
      pages.show(gitDir, {
        title: `Regions: ${name}`,
        load: () => load(feature, gitDir, name),
        follow(refresh, panel) {
          health.setVisible(panel, panel.visible);
          return [
            panel.onDidChangeViewState(() => health.setVisible(panel, panel.visible)),
            new vscode.Disposable(() => health.setVisible(panel, false)),
            health.onDidChange(refresh),
            agent.onDidChange(refresh),
          ];
        },
      });
    }),
  ];
}
