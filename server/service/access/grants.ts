// What a token may do: its grants, and the scope that each operation needs.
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

/** The scope that each operation needs on its repository. The audit log and the metrics use these names. */
export const NEEDED_SCOPES = {
  advertiseFetch: 'read',
  uploadPack: 'read',
  advertisePush: 'write',
  receivePack: 'write',
  uploadArchive: 'read',
  apiRefs: 'read',
  apiCommit: 'read',
  apiLog: 'read',
  apiTree: 'read',
  apiRaw: 'read',
  apiCompare: 'read',
  apiArchive: 'read',
  // For an upload, these two need the scope "write" too.
  lfsAuthenticate: 'read',
  lfsBatch: 'read',
  lfsDownload: 'read',
  lfsUpload: 'write',
  lfsVerify: 'write',
  lfsListLocks: 'read',
  lfsLock: 'write',
  lfsVerifyLocks: 'write',
  // Removing another's lock needs the scope "admin".
  lfsUnlock: 'write',
  // The metrics name all repositories, so they need the scope on all.
  metrics: 'read',
  refs: 'read',
  subscribe: 'read',
  fetch: 'read',
  resolve: 'read',
  history: 'read',
  packs: 'read',
  chunk: 'read',
  packIndex: 'read',
  health: 'read',
  nodes: 'read',
  placement: 'read',
  push: 'write',
  restore: 'write',
  // A first push creates a repository too.
  create: 'write',
  // The list has only the repositories that the caller may read.
  list: 'none',
  repack: 'admin',
  gc: 'admin',
  mirror: 'admin',
  // A webhook is authenticated by the mirror's own secret.
  webhook: 'none',
  // These are the webhooks that the node sends.
  hooks: 'admin',
  scrub: 'admin',
  setHead: 'admin',
  protect: 'admin',
  accept: 'admin',
  pushRules: 'admin',
  place: 'admin',
  move: 'admin',
  // A rename needs the scope on the new name too.
  rename: 'admin',
  delete: 'admin',
} satisfies Record<string, Scope | 'none'>;

export type Operation = keyof typeof NEEDED_SCOPES;

/** A mirror and the cache pass these on to the host, which decides on the caller's credentials. */
export const FORWARDED: readonly Operation[] = [
  'advertisePush',
  'receivePack',
  'lfsBatch',
  'lfsUpload',
  'lfsListLocks',
  'lfsLock',
  'lfsVerifyLocks',
  'lfsUnlock',
];

/** The cache serves these itself, once the host has agreed. */
export const CACHED_READS: readonly Operation[] = [
  'advertiseFetch',
  'uploadPack',
  'lfsDownload',
  'refs',
  'subscribe',
  'fetch',
  'resolve',
  'history',
  'packs',
  'health',
  'nodes',
  'webhook',
];
