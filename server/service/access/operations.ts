import type { Scope } from './grants.ts';

/** The scope that each operation needs on its repository. The audit log and the metrics use these names. */
export const NEEDED_SCOPES = {
  advertiseFetch: 'read',
  uploadPack: 'read',
  advertisePush: 'write',
  receivePack: 'write',
  // The metrics name all repositories, so they need the scope on all.
  metrics: 'read',
  refs: 'read',
  subscribe: 'read',
  fetch: 'read',
  resolve: 'read',
  history: 'read',
  packs: 'read',
  chunk: 'read',
  health: 'read',
  nodes: 'read',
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
  scrub: 'admin',
  setHead: 'admin',
  protect: 'admin',
  // A rename needs the scope on the new name too.
  rename: 'admin',
  delete: 'admin',
} satisfies Record<string, Scope | 'none'>;

export type Operation = keyof typeof NEEDED_SCOPES;
