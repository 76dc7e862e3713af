import type { wire } from '../../../shared/rpc/messages.ts';
import { mirrorAge, type MirrorReport } from '../../client/health-api.ts';

export function readMirror({ upstream, synced, problem }: wire.MirrorState.$Properties): MirrorReport {
  return {
    upstream: upstream ?? '',
    syncedAt: synced ? synced * 1000 : undefined,
    problem: problem || undefined,
  };
}

export function mirrorProblems(mirror: MirrorReport | undefined): string[] {
  return mirror?.problem
    ? [`The mirror serves what it has, and was ${mirrorAge(mirror)} (${mirror.problem}).`]
    : [];
}
