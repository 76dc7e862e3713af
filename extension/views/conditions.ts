// How a repository's condition reads, in the Sync view and in the status bar.
import type { Condition, WorkspaceRepository } from '../model/repository.ts';
import { sentence, when } from '../ui/text.ts';
import { ERROR, WARNING } from '../ui/tree-node.ts';

interface Look {
  word: string;
  icon: string;
  color?: string;
  /** What is wrong, and what to do. */
  advice?: string;
}

const LOOKS: Record<Condition, Look> = {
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

/** What reads differently without a cluster. */
const PLAIN_LOOKS: Partial<Record<Condition, Partial<Look>>> = {
  live: { word: 'Watching' },
  offline: { advice: 'Cannot reach the remote; retrying' },
  signedOut: { advice: 'Sign in to the remote to prefetch' },
  missing: { advice: 'The remote has no such repository' },
};

export function lookOf({ condition, plain }: WorkspaceRepository): Look {
  // A newer agent may know more states.
  const look = LOOKS[condition] ?? { word: condition, icon: 'question' };
  return plain ? { ...look, ...PLAIN_LOOKS[condition] } : look;
}

export function lastSynced({ lastSuccess }: WorkspaceRepository): string {
  return lastSuccess ? `last synced ${when(lastSuccess)}` : 'never synced';
}

/** Each remote, with its last success and, apart from it, its last failure. */
export function details(repository: WorkspaceRepository): string {
  const remotes = repository.remotes.map(({ name, url, via, outcome, lastSuccess, lastFailure }) => {
    const lines = [
      `${name}: ${url}${via ? `, via ${via}` : ''}`,
      lastSuccess ? `Last synced ${when(lastSuccess)}` : 'Never synced',
    ];
    if (outcome === 'failed' && lastFailure)
      lines.push(`Failed ${when(lastFailure.at)}: ${sentence(lastFailure.message)}`);
    return lines.join('\n');
  });
  return [`${repository.name}: ${lookOf(repository).word}`, ...remotes].join('\n\n');
}
