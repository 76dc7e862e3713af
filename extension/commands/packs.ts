import * as vscode from 'vscode';
import { count, size } from '../../shared/format.ts';
import type { FeatureContext } from '../feature.ts';
import { command, rowCommand } from '../ui/command.ts';
import { confirm, showStatus, withProgress } from '../ui/dialogs.ts';
import { PACKS_VIEW, PackTasks, registerPacksView, type PackNode, type PacksNode } from '../views/packs.ts';

/** Registers the Cached Packs view and its commands. The view shows the tasks that the commands start. */
export function registerPacks(feature: FeatureContext): vscode.Disposable[] {
  const { agent } = feature;
  const tasks = new PackTasks();

  function start(method: 'downloadPack' | 'repack', { key, source }: PacksNode): Promise<void> {
    return withProgress({ title: 'Cached Packs', viewId: PACKS_VIEW }, () =>
      tasks.run(key, (options) => agent.call(method, source.scope, options)),
    );
  }

  async function repack(row: PacksNode): Promise<void> {
    const detail =
      'The cluster builds a new cached pack of all branches and tags. That can keep a node busy for minutes. Nothing is lost, and pushes go on meanwhile.';
    if (await confirm(`Repack ${row.source.name} in the cluster?`, detail, 'Repack'))
      await start('repack', row);
  }

  async function evict(id?: string): Promise<void> {
    const { evicted } = await agent.call('evictPacks', { id });
    const bytes = evicted.reduce((sum, pack) => sum + pack.localBytes, 0);
    showStatus(`Evicted ${count(evicted.length, 'pack')}, ${size(bytes)}`);
  }

  const pin = ({ pack: { id } }: PackNode, pinned: boolean): unknown => agent.call('pinPack', { id, pinned });

  async function evictAll(): Promise<void> {
    const detail = 'This covers all repositories on this machine. Existing clones keep their objects.';
    if (await confirm('Evict all packs that are not pinned?', detail, 'Evict')) await evict();
  }

  return [
    tasks,
    ...registerPacksView(feature, tasks),
    rowCommand('gitDht.downloadPack', (row: PackNode) => start('downloadPack', row)),
    rowCommand('gitDht.cancelPackTask', (row: PacksNode) => tasks.cancel(row.key)),
    rowCommand('gitDht.pinPack', (row: PackNode) => pin(row, true)),
    rowCommand('gitDht.unpinPack', (row: PackNode) => pin(row, false)),
    rowCommand('gitDht.evictPack', ({ pack }: PackNode) => evict(pack.id)),
    command('gitDht.evictAllPacks', evictAll),
    rowCommand('gitDht.repack', repack),
    command('gitDht.changeCacheSize', () =>
      vscode.commands.executeCommand('workbench.action.openSettings', 'gitDht.cacheSize'),
    ),
  ];
}
