import * as vscode from 'vscode';
import { DhtError } from '../../shared/errors.ts';
import { TURNED_OFF } from '../model/agent-link.ts';
import { plain, sentence } from './text.ts';

const RESTART_ADVICE = /; (restart the agent|start it with): git dht agent .*/;

/** Why something failed, as a sentence. It is not yet plain text. */
export function explain(error: unknown): string {
  // The Git extension keeps Git's own words apart from its message.
  const { stderr } = (error ?? {}) as { stderr?: unknown };
  const message = typeof stderr === 'string' && stderr.trim() ? stderr : DhtError.from(error).message;
  return sentence(message.replace(RESTART_ADVICE, '').trim());
}

function remedy({ code, message }: DhtError): { title: string; command: string } {
  if (message === TURNED_OFF) return { title: 'Turn On', command: 'gitDht.turnOn' };
  if (RESTART_ADVICE.test(message)) return { title: 'Restart Agent', command: 'gitDht.restartAgent' };
  if (code === 'UNAUTHENTICATED') return { title: 'Sign In', command: 'gitDht.signIn' };
  return { title: 'Show Log', command: 'gitDht.showLog' };
}

/** Shows a failure with the button most likely to help, unless it is a cancellation. */
export function reportError(cause: unknown): void {
  const error = DhtError.from(cause);
  const message = plain(explain(cause));
  if (error.code === 'CANCELLED') return;
  void vscode.window.showErrorMessage(message, remedy(error)).then((chosen) => {
    if (chosen) void vscode.commands.executeCommand(chosen.command);
  });
}
