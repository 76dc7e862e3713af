export { AgentClient, type CallOptions } from './agent-client.ts';
export type * from './api.ts';
export { defaultCloneFolder } from './clone-target.ts';
export { cloneRepository, type CloneOptions } from './clone.ts';
export type * from './explain-api.ts';
export { agentHome, logPath, socketPath } from './paths.ts';
export type { JoinOptions, StartOptions } from './socket.ts';
export type * from './history-api.ts';
