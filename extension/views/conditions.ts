// How a repository's condition reads, in the Sync view and in the status bar.
import type { Condition, WorkspaceRepository } from '../model/repository.ts';
import { sentence, when } from '../ui/text.ts';

interface Look {
  word: string;
  icon: string;
  color?: string;
  /** What is wrong, and what to do. */
  advice?: string;
}

const WARNING = 'list.warningForeground';

const LOOKS: Record<Condition, Look> = {
  live: { word: 'Live', icon: 'cloud' },
  connecting: { word: 'Connecting', icon: 'loading~spin' },
  paused: { word: 'Paused', icon: 'debug-pause' },
  unregistered: { word: 'Not connected', icon: 'circle-slash' },
  ignored: { word: 'No cluster', icon: 'circle-slash', advice: 'No remote is on a cluster' },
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
    color: 'list.errorForeground',
    advice: 'The last prefetch failed; retrying',
  },
};

export function lookOf({ condition }: WorkspaceRepository): Look {
  // A newer agent may know more states.
  return LOOKS[condition] ?? { word: condition, icon: 'question' };
}

export function lastSynced({ lastSuccess }: WorkspaceRepository): string {
  return lastSuccess ? `last synced ${when(lastSuccess)}` : 'never synced';
}

/** Each remote, with its last success and, apart from it, its last failure. */
export function details(repository: WorkspaceRepository): string {
  const remotes = repository.remotes.map(({ name, url, outcome, lastSuccess, lastFailure }) => {
    const lines = [`${name}: ${url}`, lastSuccess ? `Last synced ${when(lastSuccess)}` : 'Never synced'];
    if (outcome === 'failed' && lastFailure)
      lines.push(`Failed ${when(lastFailure.at)}: ${sentence(lastFailure.message)}`);
    return lines.join('\n');
  });
  return [`${repository.name}: ${lookOf(repository).word}`, ...remotes].join('\n\n');
}
