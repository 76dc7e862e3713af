export { AgentClient, type CallOptions } from './agent-client.ts';
export type * from './api.ts';
export type * from './catalog-api.ts';
export { defaultCloneFolder } from './clone-target.ts';
export { cloneRepository, mirrorNote, type CloneOptions } from './clone.ts';
export type * from './cluster-api.ts';
export * from './cluster-text.ts';
export type * from './explain-api.ts';
export { exchangeFacts, exchangeTitle, NO_EXCHANGE, roundTripsNote } from './explain-text.ts';
export type * from './health-api.ts';
export type * from './history-api.ts';
export type * from './housekeeping-api.ts';
export { launcher } from './launcher.ts';
export type * from './packs-api.ts';
export { agentHome, logPath, socketPath } from './paths.ts';
export * from './plain-api.ts';
export { runPush, type PushOptions, type PushOutcome } from './push.ts';
export {
  eraseCredentials,
  hasCredentialHelper,
  httpUrl,
  setCredentialHelper,
  storeCredentials,
  withPassword,
} from './sign-in.ts';
export type { JoinOptions, StartOptions } from './socket.ts';
