import * as vscode from 'vscode';
import { DhtError, hasReason, type Failure } from '../../shared/errors.ts';
import { plainText, sentence } from './text.ts';

/** Returns the part of the message that says how to restart the agent in a terminal. The editor has a button instead. */
function restartAdvice({ reason, message, data }: DhtError): string | undefined {
  // An agent of the first release sends no reason and no data.
  if (!reason) return /restart the agent: git dht agent .*/.exec(message)?.[0];
  const isAboutAgent = data?.agentVersion !== undefined || reason === 'agent-not-running';
  return isAboutAgent && typeof data?.advice === 'string' ? data.advice : undefined;
}

/** The agent words these failures for a terminal. Each has one wording and one remedy in the editor. */
const LOGIN_FAILURES = new Map<string | undefined, (remote: string) => string>([
  [
    'untrusted-login',
    (remote) =>
      `${remote} needs your ssh-agent or credential helper, which Git DHT uses in the background only if you allow that, for all repositories`,
  ],
  [
    'ssh-authentication-failed',
    (remote) =>
      `SSH authentication failed for ${remote}, because no key works without a prompt; add your key to your ssh-agent, then sign in again`,
  ],
  [
    'host-key-unknown',
    (remote) =>
      `the host key of ${remote} is unknown or has changed; fetch once to check it, then sign in again`,
  ],
]);
/** A clause of advice that names a command, with what follows it on its line. */
const TERMINAL_ADVICE = /(?:, then|;(?: if [^;,\n]*,)?)[^;,\n]*"git (?:dht|remote add)\b.*/g;

/** Says in a sentence why the agent has failed, without advice that needs a terminal. It takes a status too. */
export function describeFailure({ message = '', reason, data }: Partial<Failure>): string {
  const worded = LOGIN_FAILURES.get(reason)?.(typeof data?.url === 'string' ? data.url : 'the remote');
  return sentence(worded ?? message.replace(TERMINAL_ADVICE, '').trim());
}

/** Says in a sentence why something failed. The result has not been escaped for display. */
export function describeError(cause: unknown): string {
  // The Git extension's errors hold Git's own message in `stderr`.
  const { stderr } = (cause ?? {}) as { stderr?: unknown };
  if (typeof stderr === 'string' && stderr.trim()) return sentence(stderr.trim());
  const error = DhtError.from(cause);
  const advice = restartAdvice(error);
  return describeFailure(advice ? error.withMessage(error.message.replace(`; ${advice}`, '')) : error);
}

function remedy(error: DhtError): { title: string; command: string } {
  if (hasReason(error, 'turned-off')) return { title: 'Turn On', command: 'gitDht.turnOn' };
  if (restartAdvice(error)) return { title: 'Restart Agent', command: 'gitDht.restartAgent' };
  if (hasReason(error, 'untrusted-login')) return { title: 'Allow', command: 'gitDht.allowLogin' };
  if (hasReason(error, 'not-registered')) return { title: 'Start Prefetching', command: 'gitDht.start' };
  if (error.code === 'UNAUTHENTICATED' || LOGIN_FAILURES.has(error.reason))
    return { title: 'Sign In', command: 'gitDht.signIn' };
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
