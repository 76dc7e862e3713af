// Gives a badge in the Explorer and on tabs to each file that would conflict, and a quiet one to a mere overlap.
import { isDeepStrictEqual } from 'node:util';
import * as vscode from 'vscode';
import type { FeatureContext } from '../feature.ts';
import type { Forecasts } from '../model/forecasts.ts';
import { namedFew, plainText } from '../ui/text.ts';

interface Badge {
  conflicts: string[];
  overlaps: string[];
}

/** The names of the branches that concern each file, by its URI. */
function collect({ worktrees }: Forecasts): Map<string, Badge> {
  const badges = new Map<string, Badge>();
  for (const worktree of worktrees) {
    const badgeOf = (file: string): Badge => {
      const key = worktree.uriOf(file).toString();
      if (!badges.has(key)) badges.set(key, { conflicts: [], overlaps: [] });
      return badges.get(key)!;
    };
    for (const { name, conflicts, overlaps } of worktree.latest?.branches ?? []) {
      for (const { file } of conflicts) badgeOf(file).conflicts.push(name);
      for (const file of overlaps) badgeOf(file).overlaps.push(name);
    }
  }
  return badges;
}

function decoration({ conflicts, overlaps }: Badge): vscode.FileDecoration {
  if (conflicts.length === 0)
    return { badge: '○', tooltip: plainText(`Also changed on ${namedFew(overlaps)}`) };
  return {
    badge: '⚠',
    tooltip: plainText(`Would conflict with ${namedFew(conflicts)}`),
    color: new vscode.ThemeColor('gitDecoration.conflictingResourceForeground'),
    propagate: true,
  };
}

export function registerFileBadges({ forecasts }: FeatureContext): vscode.Disposable[] {
  const changes = new vscode.EventEmitter<vscode.Uri[]>();
  let badges = new Map<string, Badge>();
  return [
    changes,
    vscode.window.registerFileDecorationProvider({
      onDidChangeFileDecorations: changes.event,
      provideFileDecoration: (uri) =>
        badges.has(uri.toString()) ? decoration(badges.get(uri.toString())!) : undefined,
    }),
    forecasts.onDidChange(() => {
      const before = badges;
      badges = collect(forecasts);
      const keys = [...new Set([...before.keys(), ...badges.keys()])];
      const changed = keys.filter((key) => !isDeepStrictEqual(before.get(key), badges.get(key)));
      if (changed.length > 0) changes.fire(changed.map((key) => vscode.Uri.parse(key)));
    }),
  ];
}
