// Formats the status of repositories and the results of prefetches for a terminal.
import { ago, count, size } from '../../shared/format.ts';
import type { MovedRef, PrefetchResult, RemoteStatus, RepositoryStatus } from '../client/api.ts';

const MAX_REFS_LISTED = 20;

function withMessage(state: string, message: string | undefined): string {
  return message ? `${state} (${message.replaceAll('\n', '; ')})` : state;
}

function truncatedList<T>(items: T[], line: (item: T) => string): string[] {
  const rest = items.length - MAX_REFS_LISTED;
  return [...items.slice(0, MAX_REFS_LISTED).map(line), ...(rest > 0 ? [`and ${rest} more`] : [])];
}

const indented = (line: string): string => `  ${line}`;

function remoteLines(remote: RemoteStatus): string[] {
  const { lastSuccess, lastFailure } = remote;
  const details = [withMessage(remote.state, remote.message)];
  if (remote.plain && remote.state === 'live') details[0] += ' (not a cluster, so it is polled)';
  if (remote.state !== 'ignored') {
    details.push(lastSuccess === undefined ? 'never prefetched' : `last prefetched ${ago(lastSuccess)}`);
    if (lastFailure && remote.outcome === 'failed') {
      const newMessage = lastFailure.message === remote.message ? undefined : lastFailure.message;
      details.push(withMessage(`last failed ${ago(lastFailure.at)}`, newMessage));
    }
    details.push(...truncatedList(remote.problems, ({ ref, message }) => `${ref}: ${message}`));
  }
  if (remote.via) details.unshift(`via ${remote.via}`);
  return [`${remote.name}  ${remote.url}`, ...details.map(indented)];
}

export function repositoryLines(repository: RepositoryStatus): string[] {
  const { path, state, message, branches, remotes } = repository;
  const details = remotes.flatMap(remoteLines);
  if (branches.length > 0) details.unshift(`branches: ${branches.join(' ')}`);
  return [
    `${path}: ${withMessage(state, remotes.length > 0 ? undefined : message)}`,
    ...details.map(indented),
  ];
}

/** A summary that changes only when the state or its message does. */
export function stateLine({ path, state, message }: RepositoryStatus): string {
  return `${path}: ${withMessage(state, message)}`;
}

function movedLine({ source, oldId, newId }: MovedRef): string {
  const name = source.replace(/^refs\/heads\//, '');
  if (!newId) return `${name}  deleted`;
  return `${name}  ${oldId ? `${oldId.slice(0, 8)}..` : 'new at '}${newId.slice(0, 8)}`;
}

export function prefetchLines(result: PrefetchResult, label = result.remote): string[] {
  const { moved, objects, bytes, milliseconds, problems } = result;
  if (moved.length + objects === 0) return [`${label}: ${problems.length ? 'no ref moved' : 'up to date'}`];
  const amounts = `${count(moved.length, 'ref')}, ${count(objects, 'object')}, ${size(bytes)}`;
  return [
    `${label}: prefetched ${amounts} in ${milliseconds} ms`,
    ...truncatedList(moved, movedLine).map(indented),
  ];
}
