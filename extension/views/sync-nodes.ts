import type { IncomingBranch } from '../../agent/client/index.ts';
import { count } from '../../shared/format.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import type { Comparison } from '../ui/diff.ts';
import { joined, sentence, shortId } from '../ui/text.ts';
import { leaf, WARNING, type Children, type Row, type TreeNode } from '../ui/tree-node.ts';
import { commitNodes, type ChangesNode } from './commit-nodes.ts';
import { appearanceOf, details, lastSynced } from './conditions.ts';

export class RepositoryNode implements TreeNode {
  readonly key: string;

  constructor(
    private readonly agent: AgentConnection,
    readonly repository: WorkspaceRepository,
  ) {
    this.key = repository.gitDir;
  }

  row(): Row {
    const { repository } = this;
    const { word, icon, color } = appearanceOf(repository);
    return {
      label: repository.name,
      description: `${word}, ${lastSynced(repository)}`,
      tooltip: details(repository),
      icon,
      color,
      context: `sync ${repository.condition}`,
      expanded: true,
    };
  }

  async children(limit: number): Promise<Children> {
    const { agent, repository } = this;
    const { branches, total } = await agent.call('incomingBranches', { path: repository.gitDir, limit });
    const nodes = [
      ...this.problems(),
      ...branches.map((branch) => new BranchNode(agent, repository, branch)),
    ];
    if (nodes.length > 0) return { nodes, more: total > branches.length, total };
    const live = repository.condition === 'live' && repository.lastSuccess;
    const row = live ? { label: 'Up to date', icon: 'check' } : { label: 'Nothing waiting', icon: 'dash' };
    return [leaf('none', row)];
  }

  private problems(): TreeNode[] {
    const { repository } = this;
    const { advice, color } = appearanceOf(repository);
    const refs = repository.remotes.flatMap(({ name, problems }) =>
      problems.map(({ ref, message }, index) =>
        leaf(`problem ${name} ${index}`, {
          label: ref,
          description: sentence(message),
          icon: 'warning',
          color: WARNING,
        }),
      ),
    );
    if (!advice) return refs;
    const tooltip = sentence(repository.status?.message ?? advice);
    const row = { label: advice, tooltip, icon: 'info', color, context: `advice ${repository.condition}` };
    return [Object.assign(leaf('advice', row), { repository }), ...refs];
  }
}

export class BranchNode implements ChangesNode {
  readonly key: string;
  readonly childrenKey: string;
  readonly comparison: Comparison;

  constructor(
    private readonly agent: AgentConnection,
    readonly repository: WorkspaceRepository,
    readonly branch: IncomingBranch,
  ) {
    this.key = `branch ${branch.name}`;
    this.comparison = { path: repository.path, from: branch.base, to: branch.newId };
    this.childrenKey = JSON.stringify(this.comparison);
  }

  row(): Row {
    const { name, oldId, newId, commits, dropped } = this.branch;
    const kind = !oldId ? 'new branch' : dropped > 0 && 'force-pushed';
    const amounts = [commits > 0 && count(commits, 'commit'), dropped > 0 && `${dropped} dropped`];
    const description = joined(', ', kind, ...amounts);
    const move = `${oldId ? 'moves it from ' + shortId(oldId) + ' to' : 'creates it at'} ${shortId(newId)}`;
    return {
      label: name,
      description,
      tooltip: `${name}: ${description}\nAlready downloaded. A fetch ${move}.`,
      icon: dropped > 0 ? 'repo-force-push' : 'git-branch',
      color: dropped > 0 ? WARNING : undefined,
      context: 'incoming changes id',
    };
  }

  async children(limit: number): Promise<Children> {
    if (this.branch.commits === 0) return [leaf('none', { label: 'No commits of its own' })];
    return commitNodes(this.agent, this.comparison, limit);
  }
}
