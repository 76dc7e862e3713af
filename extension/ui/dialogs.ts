// Notifications, questions and progress. Every string that passes through here is shown as plain text.
import * as vscode from 'vscode';
import type { CallOptions, Progress } from '../../agent/client/index.ts';
import { size } from '../../shared/format.ts';
import { plain, plainLines } from './text.ts';

const STATUS_MS = 5000;

/** Resolves with the button that was chosen, perhaps never: await it only if there are buttons. */
export async function inform<T extends string>(message: string, ...buttons: T[]): Promise<T | undefined> {
  return vscode.window.showInformationMessage(plain(message), ...buttons);
}

export async function warn<T extends string>(message: string, ...buttons: T[]): Promise<T | undefined> {
  return vscode.window.showWarningMessage(plain(message), ...buttons);
}

/** A passing word in the status bar, for a result that needs no notification. */
export function mention(message: string): void {
  vscode.window.setStatusBarMessage(plain(message), STATUS_MS);
}

/** A modal question. */
export async function confirm(question: string, detail: string, button: string): Promise<boolean> {
  const options = { modal: true, detail: plainLines(detail) };
  return (await vscode.window.showWarningMessage(plain(question), options, button)) === button;
}

export interface Choice<T> {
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
    label: plain(label),
    description: description && plain(description),
    detail: detail && plain(detail),
    iconPath: icon ? new vscode.ThemeIcon(icon) : undefined,
  }));
  // The list before it gives the focus back as it closes, which could otherwise close this one too.
  const options = { placeHolder: plain(prompt), matchOnDescription: true, ignoreFocusOut: true };
  return (await vscode.window.showQuickPick(items, options))?.value;
}

export interface Question {
  title: string;
  prompt: string;
  placeholder?: string;
  value?: string;
  password?: boolean;
  /** Says what is wrong with an answer. */
  check?: (answer: string) => string | undefined;
}

/** The trimmed answer, or undefined if the user gave up. */
export async function ask(question: Question): Promise<string | undefined> {
  const { title, prompt, placeholder, value, password, check } = question;
  const answer = await vscode.window.showInputBox({
    title: plain(title),
    prompt: plain(prompt),
    placeHolder: placeholder,
    value,
    password,
    ignoreFocusOut: true,
    validateInput(text) {
      const complaint = check?.(text.trim());
      return complaint && plain(complaint);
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
  return vscode.window.withProgress({ title: plain(title), location, cancellable }, (bar, token) => {
    const aborter = new AbortController();
    const cancellation = token.onCancellationRequested(() => aborter.abort());
    let shown = 0;
    const onProgress = ({ phase, done = 0, total, bytes }: Progress): void => {
      const percent = total ? Math.floor((100 * done) / total) : undefined;
      const parts = [phase, percent !== undefined && `${percent}%`, bytes && size(bytes)];
      const increment = Math.max(0, (percent ?? 0) - shown);
      shown += increment;
      bar.report({ message: plain(parts.filter(Boolean).join(', ')), increment: increment || undefined });
    };
    return work({ signal: aborter.signal, onProgress }).finally(() => void cancellation.dispose());
  });
}
