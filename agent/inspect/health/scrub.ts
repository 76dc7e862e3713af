import { count } from '../../../shared/format.ts';
import type { wire } from '../../../shared/rpc/messages.ts';
import type { ScrubReport } from '../../client/housekeeping-api.ts';

export function readScrub({
  time,
  blobs,
  bytes,
  problemCount,
  problems,
}: wire.ScrubReport.$Properties): ScrubReport {
  return {
    time: (time ?? 0) * 1000,
    blobs: blobs ?? 0,
    bytes: bytes ?? 0,
    problemCount: problemCount ?? 0,
    problems: problems ?? [],
  };
}

export function scrubProblems(scrub: ScrubReport | undefined): string[] {
  if (!scrub?.problemCount) return [];
  return [`The last scrub found ${count(scrub.problemCount, 'problem')}. The first: ${scrub.problems[0]}.`];
}
