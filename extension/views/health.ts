import type * as vscode from 'vscode';
import { ClusterWatch } from '../model/cluster-watch.ts';
import type { Services } from '../services.ts';
import { command } from '../ui/command.ts';
import { plain } from '../ui/text.ts';
import { Tree } from '../ui/tree.ts';
import { ClusterNode } from './health-nodes.ts';
import { followWatch, pendingNode } from './watched-tree.ts';

export function registerHealthView({ link, workspace }: Services): vscode.Disposable[] {
  const watch = new ClusterWatch('health', link, workspace);
  const tree = new Tree('gitDht.health', () =>
    watch.sources.map((source) =>
      source.latest ? new ClusterNode(source, source.latest.repository) : pendingNode(source, 'Measuring'),
    ),
  );

  /** Above the rows, where a sentence can wrap. */
  function showProblems(): void {
    const { sources } = watch;
    const problems = sources.flatMap(({ name, latest }) =>
      (latest?.repository.problems ?? []).map((problem) =>
        sources.length > 1 ? `${name}: ${problem}` : problem,
      ),
    );
    tree.view.message = plain(problems.join(' ')) || undefined;
  }

  return [
    ...followWatch(tree, watch),
    watch.onDidChange(showProblems),
    command('gitDht.measureHealth', () => watch.setActive(true)),
  ];
}
