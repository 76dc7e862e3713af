import type { wire } from '../../../shared/rpc/messages.ts';
import type { Scope } from './grants.ts';

export type HttpOperation = 'advertiseFetch' | 'uploadPack' | 'advertisePush' | 'receivePack' | 'metrics';
export type Operation = HttpOperation | 'webhook' | NonNullable<wire.Request['kind']>;

/** What each route and message needs on its repository. One that is not listed does not compile. */
export const NEEDED_SCOPES: Record<Operation, Scope | 'none'> = {
  advertiseFetch: 'read',
  uploadPack: 'read',
  advertisePush: 'write',
  receivePack: 'write',
  // On all repositories, since it names them.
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
  // A first push would do as much.
  create: 'write',
  // It lists only what the caller may read.
  list: 'none',
  repack: 'admin',
  gc: 'admin',
  mirror: 'admin',
  // It proves the mirror's own secret instead.
  webhook: 'none',
  scrub: 'admin',
  setHead: 'admin',
  protect: 'admin',
  // On the new name too.
  rename: 'admin',
  delete: 'admin',
};
