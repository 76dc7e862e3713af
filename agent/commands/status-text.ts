// The words for packs, health and history that the command line and the editor share.
import { ago, count, size } from '../../shared/format.ts';
import type { RemoteStatus, Verification, Warning } from '../client/api.ts';
import type { MirrorReport, NodeReport, StoreReport } from '../client/health-api.ts';
import type { PackInfo } from '../client/packs-api.ts';

export function localState({ local, localBytes, bytes }: PackInfo): string {
  const share = `${Math.floor((100 * localBytes) / bytes)}%`;
  if (local === 'downloading')
    return localBytes < bytes ? `downloading, ${share}` : 'downloaded, being checked';
  if (local === 'partial') return `${share} on this machine`;
  return local === 'complete' ? 'on this machine' : 'not on this machine';
}

export function clusterState({ cluster }: PackInfo): string | undefined {
  return {
    current: 'serves clones',
    stale: 'needs a repack to serve clones',
    replaced: 'replaced in the cluster',
    unknown: undefined,
  }[cluster];
}

export function latency(milliseconds: number): string {
  return milliseconds < 0.1 ? 'under 0.1 ms' : `${milliseconds.toFixed(milliseconds < 10 ? 1 : 0)} ms`;
}

export function lagState({ lag, stale }: NodeReport): string {
  if (stale) return 'may be stale';
  if (lag === undefined) return 'repository not loaded';
  return lag === 0 ? 'up to date' : `${count(lag, 'version')} behind`;
}

export function replication({ copies, disks }: StoreReport): string {
  if (disks) {
    const { up, total, degradedObjects: missing } = disks;
    return `${up} of ${total} OSDs up, ${missing > 0 ? `${missing} copies missing` : 'no data degraded'}`;
  }
  if (copies === 0) return 'copies not reported';
  return copies === 1 ? 'one copy, not replicated' : `${copies} copies`;
}

export function memberState({ role, lag }: NonNullable<StoreReport['members']>[number]): string {
  const state =
    { leaderless: 'without a leader', unknown: 'answers, but does not tell its role' }[role] ?? role;
  return lag > 0 ? `${state}, ${count(lag, 'entry', 'entries')} behind` : state;
}

export function mirrorAge({ syncedAt }: MirrorReport): string {
  return syncedAt ? `last in sync ${ago(syncedAt)}` : 'never in sync';
}

const WARNING_TITLES: Record<string, string> = {
  mirror: 'The mirror is stale',
  'mirror-refs': 'The mirror refuses some refs',
  'mirror-down': 'The mirror is down',
  maintenance: 'Maintenance has failed',
  scrub: 'A scrub has found damage',
  stale: 'The replica may be stale',
  'polled-cluster': 'The cluster is polled',
  'no-refs': 'Only objects are prefetched',
  lfs: 'LFS files are not prefetched',
  'lfs-limit': 'LFS files exceed the limit',
  'verification-failed': 'The clone has failed verification',
};

const WARNING_EFFECTS = new Map([
  ['mirror-down', ', so the host is polled'],
  ['polled-cluster', ', so pushes arrive late'],
  ['verification-failed', ', so delete it and clone again'],
]);

/** What a warning is about, in words that fit a row of the editor. */
export function warningTitle({ kind }: Warning): string {
  return Object.hasOwn(WARNING_TITLES, kind) ? WARNING_TITLES[kind] : 'The cluster reports a problem';
}

export function warningText(warning: Warning): string {
  const hasAge = warning.kind === 'mirror' || (warning.kind === 'stale' && warning.since !== undefined);
  const age = hasAge ? ` (${mirrorAge({ upstream: '', syncedAt: warning.since })})` : '';
  return `${warningTitle(warning)}${age}${WARNING_EFFECTS.get(warning.kind) ?? ''}: ${warning.message}`;
}

export function lfsText({ files, bytes }: NonNullable<RemoteStatus['lfs']>): string {
  return `${count(files, 'LFS file')} (${size(bytes)}) ready for the next pull`;
}

export function verificationText({ state, since, message }: Verification): string {
  if (state === 'failed') return `verification failed, so this clone may hold wrong objects: ${message}`;
  const obstacle = message ? `; it will be tried again, because ${message}` : '';
  return `verification pending: git has not yet checked all that was cloned ${ago(since)}${obstacle}`;
}

export const AFTER_FAILED_VERIFICATION =
  'copy your own work out of the clone, run "git dht unregister" in it, delete it, and clone again with --verify=first; tell the node\'s operator';

export function pollPace(intervalMs: number | undefined): string {
  if (intervalMs === undefined) return 'stopped';
  const seconds = Math.round(intervalMs / 1000);
  return `every ${seconds < 90 ? count(seconds, 'second') : count(Math.round(seconds / 60), 'minute')}`;
}

/** A ref's name as people write it. */
export function shortRef(ref: string): string {
  return ref.replace(/^refs\/(heads\/)?/, '');
}

export const OBSERVED_NOTE =
  'This remote is not a cluster, so these are only the changes that the agent has observed.';
