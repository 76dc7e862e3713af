import { InvalidArgumentError, type Command } from 'commander';
import { DAY_MS, DEFAULT_POLICY, type Policy } from '../maintenance/job.ts';

export interface PolicyFlags {
  historyDays: number;
  historyValues: number;
  quietSeconds: number;
  roundDays: number;
}

export function addPolicyOptions(command: Command): Command {
  const { historyMs, historyValues, quietMs, roundMs } = DEFAULT_POLICY;
  return command
    .option(
      '--history-days <days>',
      'how long old values of refs stay restorable',
      between(0, 36_500),
      historyMs / DAY_MS,
    )
    .option(
      '--history-values <count>',
      'how many values of each ref stay, however old',
      between(1, 1e6),
      historyValues,
    )
    .option(
      '--quiet-seconds <seconds>',
      'the pause in pushes after which a repository is repacked',
      between(0, 86_400),
      quietMs / 1000,
    )
    .option(
      '--round-days <days>',
      'how often every repository is scrubbed and collected',
      between(1, 365),
      roundMs / DAY_MS,
    );
}

export function policyOf({ historyDays, historyValues, quietSeconds, roundDays }: PolicyFlags): Policy {
  const times = {
    historyMs: historyDays * DAY_MS,
    quietMs: quietSeconds * 1000,
    roundMs: roundDays * DAY_MS,
  };
  return { ...DEFAULT_POLICY, ...times, historyValues };
}

export function between(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Use a whole number from ${least} to ${most}.`);
  };
}
