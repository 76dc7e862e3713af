import type { Reason } from '../errors.ts';

/** The first match counts, because git follows a cause with general words such as "Could not read from remote". */
const PATTERNS = [
  [
    'authentication-failed',
    /Authentication failed|could not read (Username|Password)|unable to get password|error: 401/,
  ],
  ['ssh-authentication-failed', /Permission denied \(|Too many authentication failures/],
  ['host-key-unknown', /Host key verification failed/],
  ['access-denied', /returned error: 403/],
  [
    'repository-not-found',
    /repository (.* )?not found|does not appear to be a git repository|could not be found|not exported/i,
  ],
  [
    'unreachable',
    /unable to (access|connect|look up)|Could not (resolve|read from remote)|Connection (refused|reset|closed|timed out)|hung up|early EOF|RPC failed/,
  ],
] as const satisfies (readonly [Reason, RegExp])[];

export type GitFailure = (typeof PATTERNS)[number][0] | 'git-failed';

/** Tells why git has failed with a remote, from what it and ssh have printed in English. */
export function gitFailureIn(stderr: string): GitFailure {
  return PATTERNS.find(([, pattern]) => pattern.test(stderr))?.[0] ?? 'git-failed';
}
