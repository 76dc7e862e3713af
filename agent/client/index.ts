// The documented entry point for other programs: the API's types, the socket client, and the commands that the
// extension shares with the command line. It keeps every export of a release.
export { AgentClient, type CallOptions } from './agent-client.ts';
export type * from './api.ts';
export type * from './browse-api.ts';
export type * from './administration-api.ts';
export { defaultCloneFolder } from '../git/clone-target.ts';
export { cloneRepository, mirrorNote, type CloneOptions } from '../commands/clone.ts';
export type * from './cluster-api.ts';
export * from '../commands/status-text.ts';
export type * from './explain-api.ts';
export { exchangeFacts, exchangeTitle, NO_EXCHANGE, roundTripsNote } from '../commands/explain-text.ts';
export type * from './health-api.ts';
export type * from './history-api.ts';
export type * from './packs-api.ts';
export type * from './push-rules-api.ts';
export type * from './regions-api.ts';
export * from '../commands/region-text.ts';
export type * from './team-api.ts';
export type * from './webhooks-api.ts';
export { agentHome, logPath, socketPath } from './paths.ts';
export { staleWarning, TRUST_LOGIN } from './api.ts';
export { launcher, runPush, type PushOptions, type PushOutcome } from '../commands/push.ts';
export {
  eraseCredentials,
  hasCredentialHelper,
  httpUrl,
  setCredentialHelper,
  storeCredentials,
  withPassword,
} from '../commands/sign-in.ts';
export type { JoinOptions, StartOptions } from './socket.ts';
