import { printable } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { matchesWildcard } from '../../../shared/wildcard.ts';

/** Each scope includes those before it. */
const SCOPES = ['read', 'write', 'admin'] as const;
export type Scope = (typeof SCOPES)[number];

/** Checks a grant such as `write:team/*`, and returns it as it is stored. */
export function parseGrant(text: string): string {
  const [, scope, pattern] = /^(read|write|admin):\/?([\w*][\w*./-]*?)(?:\.git)?$/.exec(text) ?? [];
  if (scope && !pattern.endsWith('/')) return `${scope}:${pattern}`;
  const form = 'use read, write or admin, a colon, and a repository pattern, such as "write:team/*"';
  const grant = printable(text);
  throw new DhtError('invalid-grant', `"${grant}" is not a grant; ${form}`, { grant });
}

/** The name `*` stands for all repositories, and only the pattern `*` covers it. */
export function allows(grants: readonly string[], needed: Scope, repository: string): boolean {
  return grants.some((grant) => {
    const [scope, pattern] = grant.split(':');
    return SCOPES.indexOf(scope as Scope) >= SCOPES.indexOf(needed) && matchesWildcard(pattern, repository);
  });
}
