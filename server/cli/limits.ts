import type { Command } from 'commander';
import { flagOf, LIMIT_NAMES, LIMITS, limitsFrom, rangeOf, type LimitName, type Limits } from '../limits.ts';
import { between } from './policy.ts';

export type LimitFlags = Record<`max${Capitalize<LimitName>}`, number>;

export function addLimitOptions(command: Command): Command {
  for (const name of LIMIT_NAMES) {
    const { of, standard } = LIMITS[name];
    command.option(`${flagOf(name)} <n>`, `the limit on ${of}`, between(...rangeOf(name)), standard);
  }
  return command;
}

export function limitsOf(flags: LimitFlags): Limits {
  return limitsFrom((name) => flags[`max${name[0].toUpperCase()}${name.slice(1)}` as keyof LimitFlags]);
}
