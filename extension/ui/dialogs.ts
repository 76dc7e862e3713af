// Notifications, questions and progress. Every string that passes through here is shown as plain text.
import * as vscode from 'vscode';
import type { CallOptions, Progress } from '../../agent/client/index.ts';
import { size } from '../../shared/format.ts';
import { joined, plainLines, plainText } from './text.ts';

const STATUS_MS = 5000;

/** Shows a notification that has no buttons. */
export function notify(message: string): undefined {
  void inform(message);
}

/** Resolves with the button that the user chooses. It stays pending for as long as the notification is ignored. */
export async function inform<T extends string>(message: string, ...buttons: T[]): Promise<T | undefined> {
  return vscode.window.showInformationMessage(plainText(message), ...buttons);
}

export async function warn<T extends string>(message: string, ...buttons: T[]): Promise<T | undefined> {
  return vscode.window.showWarningMessage(plainText(message), ...buttons);
}

/** Shows a message in the status bar for a few seconds, for a result that needs no notification. */
export function showStatus(message: string): void {
  vscode.window.setStatusBarMessage(plainText(message), STATUS_MS);
}

/** Asks a question in a modal dialog. */
export async function confirm(question: string, detail: string, button: string): Promise<boolean> {
  const options = { modal: true, detail: plainLines(detail) };
  return (await vscode.window.showWarningMessage(plainText(question), options, button)) === button;
}

interface Choice<T> {
  value: T;
  label: string;
  description?: string;
  detail?: string;
  /** A codicon's name. */
  icon?: string;
}

export async function pick<T>(prompt: string, choices: Choice<T>[]): Promise<T | undefined> {
  const items = choices.map(({ value, label, description, detail, icon }) => ({
    value,
    label: plainText(label),
    description: description && plainText(description),
    detail: detail && plainText(detail),
    iconPath: icon ? new vscode.ThemeIcon(icon) : undefined,
  }));
  // A previous list returns the focus as it closes, which would close this one too without `ignoreFocusOut`.
  const options = { placeHolder: plainText(prompt), matchOnDescription: true, ignoreFocusOut: true };
  return (await vscode.window.showQuickPick(items, options))?.value;
}

/** Like `pick`, but does not ask if there is only one choice. */
export async function pickUnlessOne<T>(prompt: string, choices: Choice<T>[]): Promise<T | undefined> {
  return choices.length === 1 ? choices[0].value : pick(prompt, choices);
}

interface Question {
  title: string;
  prompt: string;
  placeholder?: string;
  value?: string;
  password?: boolean;
  /** Says what is wrong with an answer. */
  check?: (answer: string) => string | undefined;
}

/** Returns the trimmed answer, or undefined if the user cancels. */
export async function ask(question: Question): Promise<string | undefined> {
  const { title, prompt, placeholder, value, password, check } = question;
  const answer = await vscode.window.showInputBox({
    title: plainText(title),
    prompt: plainText(prompt),
    placeHolder: placeholder,
    value,
    password,
    ignoreFocusOut: true,
    validateInput(text) {
      const problem = check?.(text.trim());
      return problem && plainText(problem);
    },
  });
  return answer?.trim();
}

/** Runs `work` with a progress bar: in a view if one is named, else in a notification that can cancel it. */
export async function withProgress<T>(
  { title, viewId, cancellable = true }: { title: string; viewId?: string; cancellable?: boolean },
  work: (options: Required<CallOptions>) => Promise<T>,
): Promise<T> {
  const location = viewId ? { viewId } : vscode.ProgressLocation.Notification;
  return vscode.window.withProgress({ title: plainText(title), location, cancellable }, (bar, token) => {
    const aborter = new AbortController();
    const cancellation = token.onCancellationRequested(() => aborter.abort());
    let shown = 0;
    const onProgress = ({ phase, done = 0, total, bytes }: Progress): void => {
      const percent = total ? Math.floor((100 * done) / total) : undefined;
      const message = joined(', ', phase, percent !== undefined && `${percent}%`, bytes && size(bytes));
      const increment = Math.max(0, (percent ?? 0) - shown);
      shown += increment;
      bar.report({ message: plainText(message), increment: increment || undefined });
    };
    return work({ signal: aborter.signal, onProgress }).finally(() => void cancellation.dispose());
  });
}
