// Marks the lines that would conflict in each visible editor, with a hover that shows the other version.
import * as vscode from 'vscode';
import type { ConflictRegion } from '../../agent/client/index.ts';
import { conflictPlace, recently } from '../../agent/commands/team-text.ts';
import { printable } from '../../shared/bytes.ts';
import type { FeatureContext } from '../feature.ts';
import type { Conflict } from '../model/forecasts.ts';
import { capitalized, plainText } from '../ui/text.ts';
import { nameOf, OPEN_CONFLICT } from './three-way.ts';

/** A line that conflicts with more branches than this has a hover for the first ones. */
const MAX_HOVERS = 5;

/** Makes text literal in Markdown. A character reference also keeps an address from becoming a link. */
function literal(text: string): string {
  return plainText(text).replace(/[!-/:-@[-`{-~]/g, (sign) => `&#${sign.charCodeAt(0)};`);
}

function codeBlock(text: string, language: string): string {
  const longest = Math.max(2, ...(text.match(/`+/g) ?? []).map((run) => run.length));
  const fence = '`'.repeat(longest + 1);
  return `${fence}${language}\n${text.replace(/[^\t\n]+/g, printable)}${fence}`;
}

function hover(each: Conflict, region: ConflictRegion | undefined, language: string): vscode.MarkdownString {
  const { author, at, subject } = (region ?? each.conflict).commit;
  const theirs = !region
    ? `${literal(capitalized(conflictPlace(each.conflict)))}.`
    : region.theirs
      ? codeBlock(region.theirs, language)
      : 'They have no such lines.';
  const argument = encodeURIComponent(JSON.stringify([nameOf(each)])).replace(/[()]/g, (sign) =>
    sign === '(' ? '%28' : '%29',
  );
  const paragraphs = [
    `**Would conflict with ${literal(each.branch.name)}**`,
    `${literal(author)}, ${recently(at)}: ${literal(subject)}`,
    theirs,
    `[Open Three-Way Diff](command:${OPEN_CONFLICT}?${argument})`,
  ];
  const markdown = new vscode.MarkdownString(paragraphs.join('\n\n'));
  markdown.isTrusted = { enabledCommands: [OPEN_CONFLICT] };
  return markdown;
}

function marksFor(document: vscode.TextDocument, conflicts: Conflict[]): vscode.DecorationOptions[] {
  const hovers = new Map<number, number>();
  return conflicts.flatMap((each) =>
    // A conflict that is not about lines is marked on the first line.
    (each.conflict.regions.length > 0 ? each.conflict.regions : [undefined]).flatMap((region) => {
      const { line = 1, lines = 1 } = region ?? {};
      const [first, last] = [line, line + Math.max(lines, 1) - 1].map(
        (at) => Math.min(at, document.lineCount) - 1,
      );
      hovers.set(first, (hovers.get(first) ?? 0) + 1);
      if (hovers.get(first)! > MAX_HOVERS) return [];
      const range = new vscode.Range(first, 0, last, document.lineAt(last).text.length);
      return { range, hoverMessage: hover(each, region, document.languageId) };
    }),
  );
}

export function registerLineMarks({ context, forecasts }: FeatureContext): vscode.Disposable[] {
  /** It is made at the first conflict, so that activation does not pay for it. */
  let type: vscode.TextEditorDecorationType | undefined;
  let marksActiveFile = false;
  const icon = (theme: string): { gutterIconPath: string } => ({
    gutterIconPath: context.asAbsolutePath(`media/conflict-${theme}.svg`),
  });
  const createType = (): vscode.TextEditorDecorationType =>
    vscode.window.createTextEditorDecorationType({
      isWholeLine: true,
      light: icon('light'),
      dark: icon('dark'),
      backgroundColor: new vscode.ThemeColor('gitDht.conflictBackground'),
      overviewRulerColor: new vscode.ThemeColor('editorWarning.foreground'),
      overviewRulerLane: vscode.OverviewRulerLane.Left,
    });

  function draw(): void {
    for (const editor of vscode.window.visibleTextEditors) {
      const marks = marksFor(editor.document, forecasts.conflictsIn(editor.document.uri));
      if (marks.length > 0 || type) editor.setDecorations((type ??= createType()), marks);
    }
    const active = vscode.window.activeTextEditor?.document.uri;
    const conflicts = active !== undefined && forecasts.conflictsIn(active).length > 0;
    if (conflicts !== marksActiveFile)
      void vscode.commands.executeCommand('setContext', 'gitDht.fileConflicts', conflicts);
    marksActiveFile = conflicts;
  }

  return [
    forecasts.onDidChange(draw),
    vscode.window.onDidChangeVisibleTextEditors(draw),
    vscode.window.onDidChangeActiveTextEditor(draw),
    new vscode.Disposable(() => type?.dispose()),
  ];
}
