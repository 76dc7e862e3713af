// The words and icons for a repository's condition, in the Sync view and in the status bar.
import { lfsText, warningText } from '../../agent/commands/status-text.ts';
import type { Condition, WorkspaceRepository } from '../model/repository.ts';
import { describeFailure } from '../ui/errors.ts';
import { formatTime, sentence } from '../ui/text.ts';
import { ERROR, WARNING } from '../ui/tree-node.ts';

interface Appearance {
  word: string;
  icon: string;
  color?: string;
  /** What is wrong, and what to do. */
  advice?: string;
}

const APPEARANCES: Record<Condition, Appearance> = {
  live: { word: 'Live', icon: 'cloud' },
  connecting: { word: 'Connecting', icon: 'loading~spin' },
  paused: { word: 'Paused', icon: 'debug-pause' },
  unregistered: { word: 'Not connected', icon: 'circle-slash' },
  ignored: { word: 'No remote', icon: 'circle-slash', advice: 'There is no remote to prefetch from' },
  offline: {
    word: 'Offline',
    icon: 'debug-disconnect',
    color: WARNING,
    advice: 'Cannot reach the cluster; retrying',
  },
  signedOut: {
    word: 'Signed out',
    icon: 'key',
    color: WARNING,
    advice: 'Sign in to the cluster to prefetch',
  },
  missing: {
    word: 'Not found',
    icon: 'warning',
    color: WARNING,
    advice: 'The cluster has no such repository',
  },
  error: {
    word: 'Failed',
    icon: 'error',
    color: ERROR,
    advice: 'The last prefetch failed; retrying',
  },
};

/** The words that differ for a repository that has only plain remotes. */
const PLAIN_APPEARANCES: Partial<Record<Condition, Partial<Appearance>>> = {
  live: { word: 'Watching' },
  offline: { advice: 'Cannot reach the remote; retrying' },
  signedOut: { advice: 'Sign in to the remote to prefetch' },
  missing: { advice: 'The remote has no such repository' },
};

/** The words for a login that a token does not mend. */
function loginAppearance({ needsTrust, remotes }: WorkspaceRepository): Partial<Appearance> | undefined {
  if (needsTrust) return { word: 'Needs your consent', advice: 'Allow your ssh-agent or credential helper' };
  const has = (wanted: string): boolean => remotes.some(({ reason }) => reason === wanted);
  if (has('ssh-authentication-failed')) return { advice: 'Add your key to your ssh-agent' };
  return has('host-key-unknown') ? { advice: 'Fetch once to check the host key' } : undefined;
}

/** The advice for a region that answers, but cannot serve the repository. */
const REGION_ADVICE = new Map<string | undefined, string>([
  ['home-unreachable', 'Cannot reach the home region; retrying'],
  ['root-unreachable', 'Cannot reach the root region; retrying'],
  ['region-isolated', 'The region reaches no other; retrying'],
]);

export function appearanceOf(repository: WorkspaceRepository): Appearance {
  const { condition, plain, remotes } = repository;
  // A newer agent may know more states.
  const appearance = APPEARANCES[condition] ?? { word: condition, icon: 'question' };
  const advice = remotes.map(({ reason }) => REGION_ADVICE.get(reason)).find(Boolean);
  const warned = condition === 'live' && remotes.some(({ warnings }) => warnings?.length);
  return {
    ...appearance,
    ...(plain && PLAIN_APPEARANCES[condition]),
    ...(condition === 'offline' && advice && { advice }),
    ...(condition === 'signedOut' && loginAppearance(repository)),
    ...(condition === 'live' && repository.stale && { word: 'May be stale' }),
    ...(warned && { icon: 'warning', color: WARNING }),
  };
}

export function lastSynced({ lastSuccess }: WorkspaceRepository): string {
  return lastSuccess ? `last synced ${formatTime(lastSuccess)}` : 'never synced';
}

/** Describes each remote, with its last success and its last failure, for a tooltip. */
export function details(repository: WorkspaceRepository): string {
  const remotes = repository.remotes.map(
    ({ name, url, via, outcome, lastSuccess, lastFailure, lfs, warnings = [] }) => {
      const lines = [
        `${name}: ${url}${via ? `, via ${via}` : ''}`,
        lastSuccess ? `Last synced ${formatTime(lastSuccess)}` : 'Never synced',
      ];
      if (lfs) lines.push(lfsText(lfs));
      if (outcome === 'failed' && lastFailure)
        lines.push(`Failed ${formatTime(lastFailure.at)}: ${describeFailure(lastFailure)}`);
      return [...lines, ...warnings.map((warning) => sentence(warningText(warning)))].join('\n');
    },
  );
  return [`${repository.name}: ${appearanceOf(repository).word}`, ...remotes].join('\n\n');
}
