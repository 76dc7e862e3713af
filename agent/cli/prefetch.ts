// The commands that control prefetching: register, unregister, status, prefetch, pause, resume and branches.
import type { Command } from 'commander';
import { once } from 'node:events';
import { DhtError } from '../../shared/errors.ts';
import { ago, count, size } from '../../shared/format.ts';
import type { AgentClient } from '../client/agent-client.ts';
import { staleWarning } from '../client/api.ts';
import type { MovedRef, PrefetchResult, RemoteStatus, RepositoryStatus, Result } from '../client/api.ts';
import { loginDisclosure, registerThroughCaches } from '../commands/caches.ts';
import {
  AFTER_FAILED_VERIFICATION,
  lfsText,
  verificationText,
  warningText,
} from '../commands/status-text.ts';
import { fail, note, print, printJson } from './output.ts';
import { callAgent, callWithProgress, repositoryPath, withAgent } from './session.ts';

const MAX_REFS_LISTED = 20;

interface RegisterOptions {
  via?: string;
  remote?: string;
  cache: boolean;
}

/** Prefetches the repository at `path` through the caches that the user has configured, and says so. */
export async function useCaches(
  client: AgentClient,
  path: string,
  signal: AbortSignal,
  quiet = false,
): Promise<void> {
  const onWarning = (message: string): void => note(`warning: ${message}`);
  const used = await registerThroughCaches(client, path, { signal, onWarning });
  for (const offer of quiet ? [] : used)
    note(`The remote ${offer.remote} is prefetched through ${offer.via}. ${loginDisclosure(offer)}`);
}

export function addPrefetchCommands(program: Command): void {
  program
    .command('register')
    .description('prefetch into this repository whenever someone pushes to its remotes')
    .argument('[path]', 'the repository; by default this one')
    .option('--via <url>', "prefetch from this mirror or cache, and leave the remote's URL as it is")
    .option('--remote <name>', 'the remote that the mirror follows, if not origin')
    .option('--no-cache', 'do not start to use the caches that the Git setting dht.<url>.cache names')
    .action(async (given: string | undefined, { via, remote, cache }: RegisterOptions) => {
      const misuse = '--remote needs --via; with neither, all remotes are prefetched';
      if (remote !== undefined && via === undefined) throw new DhtError('invalid-argument', misuse);
      const path = repositoryPath(given);
      if (via === undefined && cache) await withAgent((client, signal) => useCaches(client, path, signal));
      const status: Result<'registerVia'> =
        via === undefined
          ? await callAgent('register', { path })
          : await callAgent('registerVia', { path, via, remote });
      print('Registered.', ...repositoryLines(status));
      if (status.warning) note(`warning: ${status.warning}`);
    });

  program
    .command('unregister')
    .description('stop prefetching into this repository, and remove the prefetched refs')
    .argument('[path]', 'the repository, which may have been deleted; by default this one')
    .action(async (path?: string) => {
      const removed = await callAgent('unregister', { path: repositoryPath(path) });
      print(`Unregistered ${removed.path}.`);
    });

  program
    .command('status')
    .description('show the registered repositories and their remotes')
    .option('--json', 'print JSON; with --watch, one line for each event')
    .option('--watch', 'keep running, and show each prefetch and change of state')
    .action(({ json = false, watch }: { json?: boolean; watch?: boolean }) =>
      withAgent(async (client, signal) => {
        if (!watch) return printStatus(await client.call('status', {}), json);
        const interrupted = once(signal, 'abort');
        await printEvents(client, json);
        await Promise.race([interrupted, client.closed]);
        if (!signal.aborted) throw new DhtError('agent-not-running', 'the agent has stopped');
      }),
    );

  program
    .command('prefetch')
    .description('prefetch into this registered repository now, and wait for the result')
    .action(async () => {
      const path = repositoryPath();
      const { results, failures } = await callWithProgress('prefetch', { path, awaitLfs: true });
      for (const result of results) {
        print(...prefetchLines(result));
        for (const { ref, message } of result.problems) fail(`${ref}: ${message}`);
      }
      for (const { remote, message } of failures) fail(`${remote}: ${message}`);
      (await callAgent('status', { path })).repositories[0].remotes.forEach(printLfsOutcome);
    });

  for (const [method, description] of [
    ['pause', 'stop prefetching into this repository until it is resumed'],
    ['resume', 'resume prefetching into this repository, and retry its credentials'],
  ] as const) {
    program
      .command(method)
      .description(description)
      .argument('[path]', 'the repository; by default this one')
      .action(async (path?: string) => {
        print(...repositoryLines(await callAgent(method, { path: repositoryPath(path) })));
      });
  }

  program
    .command('branches')
    .description('show or choose the branches that are prefetched into this repository')
    .argument('[patterns...]', "such as main 'release/*' '!release/old'")
    .option('--all', 'prefetch every branch again')
    .action(async (patterns: string[], { all }: { all?: boolean }) => {
      if (all && patterns.length > 0) throw new DhtError('invalid-argument', 'give either patterns or --all');
      const path = repositoryPath();
      const { branches } =
        all || patterns.length > 0
          ? await callAgent('setBranches', { path, branches: patterns })
          : (await callAgent('status', { path })).repositories[0];
      print(`Prefetching ${branches.length > 0 ? `the branches ${branches.join(' ')}` : 'all branches'}`);
    });
}

function printLfsOutcome({ name, lfs, warnings = [] }: RemoteStatus): void {
  if (lfs) print(`${name}: ${lfsText(lfs)}`);
  for (const warning of warnings) {
    if (warning.kind === 'lfs') fail(`${name}: ${warningText(warning)}`);
    if (warning.kind === 'lfs-limit') note(`warning: ${name}: ${warningText(warning)}`);
  }
}

function printStatus(status: { repositories: RepositoryStatus[] }, json: boolean): void {
  if (json) printJson(status);
  else if (status.repositories.length > 0) print(...status.repositories.flatMap(repositoryLines));
  else print('No repository is registered. Run "git dht register" in one, or "git dht clone URL".');
}

async function printEvents(client: AgentClient, json: boolean): Promise<void> {
  const known = new Map<string, RepositoryStatus>();
  client.onEvent((event) => {
    if (json) return printJson(event);
    if (event.type === 'status') {
      const before = known.get(event.repository.gitDir);
      known.set(event.repository.gitDir, event.repository);
      if (!before || stateLine(before) !== stateLine(event.repository)) print(stateLine(event.repository));
      const { path, verification } = event.repository;
      if (verification?.state !== before?.verification?.state)
        print(
          ...(verification ? verificationLines(event.repository) : ['verified']).map(
            (line) => `${path}: ${line}`,
          ),
        );
      return;
    }
    if (!('gitDir' in event)) return;
    const path = known.get(event.gitDir)?.path ?? event.gitDir;
    if (event.type === 'prefetched') print(...prefetchLines(event, `${path} ${event.remote}`));
    if (event.type === 'unregistered' && known.delete(event.gitDir)) print(`${path}: unregistered`);
  });
  const status = await client.call('subscribe', {});
  for (const repository of status.repositories) known.set(repository.gitDir, repository);
  printStatus(status, json);
}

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
  // A failed verification is shown as an error of the whole repository.
  const warnings = remote.warnings?.filter(({ kind }) => kind !== 'verification-failed') ?? [];
  const isCluster = warnings.some(({ kind }) => kind === 'polled-cluster');
  if (remote.plain && remote.state === 'live' && !isCluster)
    details[0] += ' (not a cluster, so it is polled)';
  if (remote.state !== 'ignored') {
    details.push(lastSuccess === undefined ? 'never prefetched' : `last prefetched ${ago(lastSuccess)}`);
    if (lastFailure && remote.outcome === 'failed') {
      const newMessage = lastFailure.message === remote.message ? undefined : lastFailure.message;
      details.push(withMessage(`last failed ${ago(lastFailure.at)}`, newMessage));
    }
    if (remote.lfs) details.push(lfsText(remote.lfs));
    details.push(...warnings.map((warning) => `warning: ${warningText(warning)}`));
    details.push(...truncatedList(remote.problems, ({ ref, message }) => `${ref}: ${message}`));
  }
  if (remote.via) details.unshift(`via ${remote.via}`);
  return [`${remote.name}  ${remote.url}`, ...details.map(indented)];
}

function verificationLines({ verification }: RepositoryStatus): string[] {
  if (!verification) return [];
  const text = verificationText(verification).replaceAll('\n', '; ');
  return verification.state === 'failed' ? [`error: ${text}`, `fix: ${AFTER_FAILED_VERIFICATION}`] : [text];
}

function staleMark({ remotes }: RepositoryStatus): string {
  return remotes.some(({ warnings }) => staleWarning(warnings)) ? ', but may be stale' : '';
}

function repositoryLines(repository: RepositoryStatus): string[] {
  const { path, state, message, branches, remotes } = repository;
  const details = remotes.flatMap(remoteLines);
  if (branches.length > 0) details.unshift(`branches: ${branches.join(' ')}`);
  details.unshift(...verificationLines(repository));
  const heading = `${path}: ${withMessage(state, remotes.length > 0 ? undefined : message)}${staleMark(repository)}`;
  return [heading, ...details.map(indented)];
}

/** A summary that changes only when the state or its message does. */
function stateLine(repository: RepositoryStatus): string {
  const { path, state, message } = repository;
  return `${path}: ${withMessage(state, message)}${staleMark(repository)}`;
}

function movedLine({ source, oldId, newId }: MovedRef): string {
  const name = source.replace(/^refs\/heads\//, '');
  if (!newId) return `${name}  deleted`;
  return `${name}  ${oldId ? `${oldId.slice(0, 8)}..` : 'new at '}${newId.slice(0, 8)}`;
}

function prefetchLines(result: PrefetchResult, label = result.remote): string[] {
  const { moved, objects, bytes, milliseconds, problems, stale } = result;
  const warnings = stale ? [indented(`warning: ${warningText(stale)}`)] : [];
  if (moved.length + objects === 0)
    return [`${label}: ${problems.length > 0 || stale ? 'no ref moved' : 'up to date'}`, ...warnings];
  const amounts = `${count(moved.length, 'ref')}, ${count(objects, 'object')}, ${size(bytes)}`;
  const refs = truncatedList(moved, movedLine).map(indented);
  return [`${label}: prefetched ${amounts} in ${milliseconds} ms`, ...refs, ...warnings];
}
