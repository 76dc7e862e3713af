import { userInfo } from 'node:os';
import type { GitConfig } from './config.ts';

/** Who the user is, as the cluster's ref history should record it. */
export function identityIn(config: GitConfig): { name: string; email: string } {
  return {
    name: config.get('committer.name') ?? config.get('user.name') ?? loginName(),
    email: config.get('committer.email') ?? config.get('user.email') ?? '',
  };
}

function loginName(): string {
  try {
    return userInfo().username;
  } catch {
    // A container may run under an id that has no account.
    return '';
  }
}
