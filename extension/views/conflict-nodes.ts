// The Sync view's rows for the conflicts and overlaps that are forecast.
import { posix } from 'node:path';
import * as vscode from 'vscode';
import type { BranchForecast } from '../../agent/client/index.ts';
import { conflictPlace, whoAndWhen } from '../../agent/commands/team-text.ts';
import { count } from '../../shared/format.ts';
import type { FeatureContext } from '../feature.ts';
import { allConflicts, type Conflict } from '../model/forecasts.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import type { WorktreeForecast } from '../model/worktree-forecast.ts';
import { openTheirChange } from '../ui/diff.ts';
import { describeError } from '../ui/errors.ts';
import { namedFew, sentence } from '../ui/text.ts';
import { ERROR, leaf, WARNING, type Children, type Row, type TreeNode } from '../ui/tree-node.ts';

export interface SilenceableNode extends TreeNode {
  repository: WorkspaceRepository;
  conflictName: { root: string; branch: string; unmerged: string };
}

function page<T>(items: T[], limit: number, node: (item: T) => TreeNode): Children {
  return { nodes: items.slice(0, limit).map(node), more: items.length > limit, total: items.length };
}

/** Gives a group for the conflicts and a closed one for the overlaps, if there are any, and says what was not checked. */
export function forecastNodes(feature: FeatureContext, worktree: WorktreeForecast | undefined): TreeNode[] {
  if (!worktree) return [];
  if (worktree.failure)
    return [
      leaf('forecast', {
        label: 'No conflict forecast',
        description: describeError(worktree.failure),
        icon: 'error',
        color: ERROR,
      }),
    ];
  const { branches = [], skipped = [], suspended } = worktree.latest ?? {};
  if (suspended) return [leaf('forecast', { label: `No forecast during a ${suspended}`, icon: 'info' })];
  const conflicts = allConflicts(worktree);
  const overlaps = branches.flatMap((branch) => branch.overlaps.map((file) => ({ branch, file })));
  const files = (all: { file: string }[]): string => count(new Set(all.map(({ file }) => file)).size, 'file');
  const nodes: TreeNode[] = [];
  if (conflicts.length > 0) {
    const description = files(conflicts.map(({ conflict }) => conflict));
    nodes.push({
      key: 'conflicts',
      row: () => ({ label: 'Would conflict', description, icon: 'warning', color: WARNING, expanded: true }),
      children: (limit) => page(conflicts, limit, (each) => conflictNode(feature, each)),
    });
  }
  if (overlaps.length > 0) {
    const unchecked = branches.some(({ problem }) => problem);
    const tooltip = `Teammates change these files too${unchecked ? ', and some merges could not be tried' : ', but the changes merge'}.`;
    const description = files(overlaps) + (unchecked ? ', not all checked' : '');
    nodes.push({
      key: 'overlaps',
      row: () => ({
        label: 'Also changed',
        description,
        tooltip,
        icon: unchecked ? 'question' : 'circle-outline',
      }),
      children: (limit) =>
        page(overlaps, limit, ({ branch, file }) => overlapNode(feature, worktree, branch, file)),
    });
  }
  if (skipped.length > 0) {
    const tooltip = `The forecast leaves out your uncommitted changes to ${namedFew(skipped)}. They have a filter, such as that of Git LFS, or are too large or too many.`;
    nodes.push(
      leaf('skipped', {
        label: 'Not checked',
        description: count(skipped.length, 'file'),
        tooltip,
        icon: 'info',
      }),
    );
  }
  return nodes;
}

function conflictNode(
  { silenced }: FeatureContext,
  { worktree, branch, conflict }: Conflict,
): SilenceableNode {
  const { file, unmerged, regions } = conflict;
  const { repository } = worktree;
  const { commit } = regions.at(0) ?? conflict;
  const isSilenced = silenced.has(repository.gitDir, branch.name);
  const row = (): Row => ({
    label: posix.basename(file),
    description: `${branch.name}, ${commit.author}`,
    tooltip: `${file} would conflict with ${branch.name}: ${conflictPlace(conflict)}\n${whoAndWhen(commit)}: ${commit.subject}`,
    icon: isSilenced ? 'bell-slash' : 'file',
    context: `conflict ${isSilenced ? 'silenced' : 'audible'}`,
  });
  const conflictName = { root: worktree.root.fsPath, branch: branch.name, unmerged };
  function open(): unknown {
    if (regions.length === 0) return vscode.commands.executeCommand('gitDht.openConflict', conflictName);
    const selection = new vscode.Range(regions[0].line - 1, 0, regions[0].line - 1, 0);
    return vscode.window.showTextDocument(worktree.uriOf(file), { selection, preserveFocus: true });
  }
  return { key: `${branch.name} ${unmerged}`, repository, conflictName, row, open };
}

function overlapNode(
  { agent }: FeatureContext,
  { root }: WorktreeForecast,
  branch: BranchForecast,
  file: string,
): TreeNode {
  const outcome = branch.problem
    ? `The merge could not be tried: ${sentence(branch.problem)}`
    : 'The changes merge.';
  const row = (): Row => ({
    label: posix.basename(file),
    description: branch.name,
    tooltip: `${file} is also changed on ${branch.name}. ${outcome}`,
    icon: branch.problem ? 'question' : 'file',
  });
  return {
    key: `${branch.name} ${file}`,
    row,
    open: () => openTheirChange(agent, root.fsPath, branch, file),
  };
}
