// Explain Sync: an editor tab that shows one repository's last exchange, and follows the agent's events.
import type * as vscode from 'vscode';
import { parseGitUrl } from '../../shared/protocol/git-url.ts';
import type { FeatureContext } from '../feature.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command } from '../ui/command.ts';
import { describeError } from '../ui/errors.ts';
import { LivePages } from './live-page.ts';
import { agentNotice, describeExchange, notice, type Report } from './report.ts';

async function load(
  agent: AgentConnection,
  repository: WorkspaceRepository,
  name: string,
  path: string,
): Promise<Report> {
  if (agent.state !== 'up') return agentNotice(name, agent.state === 'down');
  try {
    const usesHelper = repository.worktrees[0].state.remotes.some(
      ({ fetchUrl = '' }) => parseGitUrl(fetchUrl).helper === 'dht',
    );
    return describeExchange(name, await agent.call('explain', { path }), usesHelper);
  } catch (error) {
    return notice(name, describeError(error));
  }
}

export function registerExplain(feature: FeatureContext): vscode.Disposable[] {
  const { agent } = feature;
  const pages = new LivePages('gitDht.explain', 'Explain Sync');
  return [
    pages,
    command('gitDht.explain', async (row) => {
      const repository = await chooseRepository(feature, row, { unregistered: true });
      if (!repository) return;
      const { gitDir, name, path } = repository;
      pages.show(gitDir, {
        title: `Explain Sync: ${name}`,
        load: () => load(agent, repository, name, path),
        follow: (refresh) => [
          agent.onDidChange(refresh),
          agent.onEvent((event) => event.type === 'exchange' && event.gitDir === gitDir && refresh()),
        ],
      });
    }),
  ];
}
