import type * as vscode from 'vscode';
import type { FeatureContext } from '../feature.ts';
import { ClusterWatch } from '../model/cluster-watch.ts';
import { command } from '../ui/command.ts';
import { plainText } from '../ui/text.ts';
import { Tree } from '../ui/tree.ts';
import { ClusterNode } from './health-nodes.ts';
import { followWatch, pendingNode } from './watched-tree.ts';

export function registerHealthView({ agent, workspace }: FeatureContext): vscode.Disposable[] {
  const watch = new ClusterWatch('health', agent, workspace);
  const tree = new Tree('gitDht.health', () =>
    watch.sources.map((source) =>
      source.latest ? new ClusterNode(source, source.latest.repository) : pendingNode(source, 'Measuring'),
    ),
  );

  /** Shows the problems above the rows, where a sentence can wrap. */
  function showProblems(): void {
    const { sources } = watch;
    const problems = sources.flatMap(({ name, latest }) =>
      (latest?.repository.problems ?? []).map((problem) =>
        sources.length > 1 ? `${name}: ${problem}` : problem,
      ),
    );
    tree.view.message = plainText(problems.join(' ')) || undefined;
  }

  return [
    ...followWatch(tree, watch),
    watch.onDidChange(showProblems),
    command('gitDht.measureHealth', () => watch.setActive(true)),
  ];
}
