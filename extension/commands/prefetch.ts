import type * as vscode from 'vscode';
import { DhtError } from '../../shared/errors.ts';
import { count, size } from '../../shared/format.ts';
import type { Services } from '../services.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command, rowCommand } from '../ui/command.ts';
import { mention, withProgress } from '../ui/dialogs.ts';
import type { BranchNode } from '../views/sync-nodes.ts';
import { SYNC_VIEW } from '../views/sync.ts';

async function prefetchNow(services: Services, row: unknown): Promise<void> {
  const repository = await chooseRepository(services, row);
  if (!repository) return;
  const { name, path } = repository;
  const { results, failures } = await withProgress({ title: 'Prefetching', viewId: SYNC_VIEW }, (options) =>
    services.link.call('prefetch', { path }, options),
  );
  if (failures.length > 0)
    throw new DhtError(failures[0].code, `could not prefetch ${name}: ${failures[0].message}`);
  const refs = results.flatMap(({ moved }) => moved).length;
  const bytes = results.reduce((sum, result) => sum + result.bytes, 0);
  mention(
    refs > 0 ? `Prefetched ${count(refs, 'ref')}, ${size(bytes)}` : `${name} has nothing new to prefetch`,
  );
}

async function setPaused(services: Services, row: unknown, paused: boolean): Promise<void> {
  const otherwise = paused ? 'Prefetching is already paused.' : 'Prefetching is not paused.';
  const repository = await chooseRepository(services, row, {
    only: { test: ({ status }) => status?.paused !== paused, otherwise },
  });
  if (repository) await services.link.call(paused ? 'pause' : 'resume', { path: repository.path });
}

export function registerPrefetchCommands(services: Services): vscode.Disposable[] {
  return [
    command('gitDht.prefetch', (row) => prefetchNow(services, row)),
    command('gitDht.pause', (row) => setPaused(services, row, true)),
    command('gitDht.resume', (row) => setPaused(services, row, false)),
    rowCommand('gitDht.fetch', ({ repository, branch: { remote } }: BranchNode) =>
      withProgress({ title: 'Fetching', viewId: SYNC_VIEW }, async () => {
        await services.workspace.worktreeOf(repository).fetch({ remote });
        // This has the agent look at the refs now.
        await services.link.call('status', { path: repository.path });
      }),
    ),
  ];
}
