import { VERSION } from '../../../shared/version.ts';
import { networkDigests } from '../../network/variables.ts';
import type { Handlers } from './handler.ts';

export const lifecycleMethods = {
  info(_, { agent }) {
    const { home, log, startedAt } = agent;
    return { version: VERSION, pid: process.pid, home, log: log.path, startedAt, network: networkDigests() };
  },

  stop(_, { agent }) {
    agent.requestStop('a client asked');
    return null;
  },

  subscribe(_, { agent, subscribe }) {
    subscribe();
    return { repositories: agent.registry.statuses() };
  },
} satisfies Partial<Handlers>;
