import * as vscode from 'vscode';
import { DhtError, hasReason } from '../../shared/errors.ts';
import { plainText, sentence } from './text.ts';

/** Returns the part of the message that says how to restart the agent in a terminal. The editor has a button instead. */
function restartAdvice({ reason, message, data }: DhtError): string | undefined {
  // An agent of the first release sends no reason and no data.
  if (!reason) return /restart the agent: git dht agent .*/.exec(message)?.[0];
  const isAboutAgent = data?.agentVersion !== undefined || reason === 'agent-not-running';
  return isAboutAgent && typeof data?.advice === 'string' ? data.advice : undefined;
}

/** Says in a sentence why something failed. The result has not been escaped for display. */
export function describeError(cause: unknown): string {
  // The Git extension's errors hold Git's own message in `stderr`.
  const { stderr } = (cause ?? {}) as { stderr?: unknown };
  if (typeof stderr === 'string' && stderr.trim()) return sentence(stderr.trim());
  const error = DhtError.from(cause);
  const advice = restartAdvice(error);
  return sentence((advice ? error.message.replace(`; ${advice}`, '') : error.message).trim());
}

function remedy(error: DhtError): { title: string; command: string } {
  if (hasReason(error, 'turned-off')) return { title: 'Turn On', command: 'gitDht.turnOn' };
  if (restartAdvice(error)) return { title: 'Restart Agent', command: 'gitDht.restartAgent' };
  if (error.code === 'UNAUTHENTICATED') return { title: 'Sign In', command: 'gitDht.signIn' };
  return { title: 'Show Log', command: 'gitDht.showLog' };
}

/** Shows a failure with the button most likely to help, unless it is a cancellation. */
export function reportError(cause: unknown): void {
  const error = DhtError.from(cause);
  const message = plainText(describeError(cause));
  if (error.code === 'CANCELLED') return;
  void vscode.window.showErrorMessage(message, remedy(error)).then((chosen) => {
    if (chosen) void vscode.commands.executeCommand(chosen.command);
  });
}
