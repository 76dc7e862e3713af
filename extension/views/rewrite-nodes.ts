// The rows that say what a force push has really changed.
import * as vscode from 'vscode';
import type { RangeDiff, RangeDiffEntry } from '../../agent/client/index.ts';
import { rewriteSummary } from '../../agent/commands/team-text.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import { openChanges } from '../ui/diff.ts';
import { memoryFile } from '../ui/memory-files.ts';
import { capitalized } from '../ui/text.ts';
import { WARNING, type Row, type TreeNode } from '../ui/tree-node.ts';
import { commitNode } from './commit-nodes.ts';

/** A force push of the branch `name` in the repository at `path`. */
export interface Rewrite {
  path: string;
  name: string;
  oldId: string;
  newId: string;
}

const APPEARANCES: Record<RangeDiffEntry['change'], Partial<Row>> = {
  same: { description: 'unchanged' },
  changed: { description: 'changed', icon: 'diff-modified' },
  added: { description: 'added', icon: 'diff-added' },
  dropped: { description: 'dropped', icon: 'diff-removed', color: WARNING },
};

/** Opens git's range-diff or, if one side has no commits of its own, the difference between the two values. */
export async function openRewrite(
  agent: AgentConnection,
  rewrite: Rewrite,
  known?: RangeDiff,
): Promise<void> {
  const { path, name, oldId, newId } = rewrite;
  const diff = known ?? (await agent.call('rangeDiff', rewrite));
  if (!diff.text) return openChanges(agent, { path, from: oldId, to: newId }, `Force push to ${name}`);
  const text = `Force push to ${name}: ${rewriteSummary(diff)}\n\n${diff.text.replace(/^ {4}/gm, '')}`;
  await vscode.window.showTextDocument(
    memoryFile(`${name.replaceAll('/', '-')}.range.diff`, Buffer.from(text)),
  );
}

/** The first node sums the others up. `host` is the URL of the remote, if it has web pages. */
export async function rewriteNodes(
  agent: AgentConnection,
  rewrite: Rewrite,
  host?: string,
): Promise<TreeNode[]> {
  const diff = await agent.call('rangeDiff', rewrite);
  const summary: TreeNode = {
    key: 'summary',
    row: () => ({
      label: capitalized(rewriteSummary(diff)),
      tooltip: `${capitalized(rewriteSummary(diff))}. Click to compare the old commits with the new.`,
      icon: diff.onlyRebased ? 'check' : 'diff',
    }),
    open: () => openRewrite(agent, rewrite, diff),
  };
  const node = (commit: RangeDiffEntry['before'] & object, look: Partial<Row>): TreeNode => {
    const parents = commit.parent ? [commit.parent] : [];
    return commitNode(agent, { path: rewrite.path, host }, { ...commit, parents, body: '' }, look);
  };
  const entries = diff.entries.map(({ change, before, after }): TreeNode => {
    if (change !== 'changed') return node((after ?? before)!, APPEARANCES[change]);
    return {
      key: after!.id,
      row: () => ({ label: after!.subject, ...APPEARANCES.changed }),
      children: () => [node(before!, { label: 'Before' }), node(after!, { label: 'After' })],
    };
  });
  return [summary, ...entries];
}
