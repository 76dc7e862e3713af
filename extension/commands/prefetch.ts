import type * as vscode from 'vscode';
import { DhtError } from '../../shared/errors.ts';
import { count, size } from '../../shared/format.ts';
import type { FeatureContext } from '../feature.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command, rowCommand } from '../ui/command.ts';
import { showStatus, withProgress } from '../ui/dialogs.ts';
import type { BranchNode } from '../views/sync-nodes.ts';
import { SYNC_VIEW } from '../views/sync.ts';

async function prefetchNow(feature: FeatureContext, row: unknown): Promise<void> {
  const repository = await chooseRepository(feature, row);
  if (!repository) return;
  const { name, path } = repository;
  const { results, failures } = await withProgress({ title: 'Prefetching', viewId: SYNC_VIEW }, (options) =>
    feature.agent.call('prefetch', { path }, options),
  );
  if (failures.length > 0)
    throw DhtError.received(failures[0]).withMessage(`could not prefetch ${name}: ${failures[0].message}`);
  const refs = results.flatMap(({ moved }) => moved).length;
  const bytes = results.reduce((sum, result) => sum + result.bytes, 0);
  const outcome =
    refs > 0 ? `Prefetched ${count(refs, 'ref')}, ${size(bytes)}` : `${name} has nothing new to prefetch`;
  showStatus(repository.stale ? `${outcome}, but its replica may be stale` : outcome);
}

async function setPaused(feature: FeatureContext, row: unknown, paused: boolean): Promise<void> {
  const otherwise = paused ? 'Prefetching is already paused.' : 'Prefetching is not paused.';
  const repository = await chooseRepository(feature, row, {
    only: { test: ({ status }) => status?.paused !== paused, otherwise },
  });
  if (repository) await feature.agent.call(paused ? 'pause' : 'resume', { path: repository.path });
}

export function registerPrefetchCommands(feature: FeatureContext): vscode.Disposable[] {
  return [
    command('gitDht.prefetch', (row) => prefetchNow(feature, row)),
    command('gitDht.pause', (row) => setPaused(feature, row, true)),
    command('gitDht.resume', (row) => setPaused(feature, row, false)),
    rowCommand('gitDht.fetch', ({ repository, branch: { remote } }: BranchNode) =>
      withProgress({ title: 'Fetching', viewId: SYNC_VIEW }, async () => {
        await feature.workspace.worktreeOf(repository).fetch({ remote });
        showStatus(`Fetched ${remote}`);
      }),
    ),
  ];
}
