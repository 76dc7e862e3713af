// The scope that each wire message and SSH command must need. The tests state them apart from the source.
import { encodePackets, FLUSH } from '../../../shared/protocol/pkt-line.ts';

export const MESSAGES = {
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
  create: 'write',
  repack: 'admin',
  gc: 'admin',
  mirror: 'admin',
  hooks: 'admin',
  scrub: 'admin',
  setHead: 'admin',
  protect: 'admin',
  accept: 'admin',
  pushRules: 'admin',
  rename: 'admin',
  delete: 'admin',
  place: 'admin',
  move: 'admin',
};

/** Each has the operation that it starts with, its scope, its text and its input. */
export const SSH_COMMANDS = [
  ['advertiseFetch', 'read', "git-upload-pack '/team/project.git'"],
  ['advertisePush', 'write', "git-receive-pack 'team/project.git'"],
  ['uploadArchive', 'read', "git-upload-archive '/team/project'", encodePackets(['argument main', FLUSH])],
  ['lfsAuthenticate', 'read', 'git-lfs-authenticate team/project.git download'],
  ['lfsAuthenticate', 'write', 'git-lfs-authenticate /team/project.git upload'],
] as const;

/** For each scope, grants that come close to it on team/project. */
export const TOO_LITTLE = {
  read: 'admin:other/*',
  write: 'read:* admin:team/project2',
  admin: 'write:* admin:team',
};
