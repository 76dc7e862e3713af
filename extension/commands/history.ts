import type * as vscode from 'vscode';
import { shortRef } from '../../agent/client/index.ts';
import type { AgentLink } from '../model/agent-link.ts';
import { listRefs, listUpdates } from '../model/ref-history.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import type { Services } from '../services.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command, rowCommand } from '../ui/command.ts';
import { ask, confirm, inform, mention, pick, withProgress } from '../ui/dialogs.ts';
import { openChanges } from '../ui/diff.ts';
import { shortId } from '../ui/text.ts';
import { describeUpdate, type UpdateNode } from '../views/history-nodes.ts';
import { HISTORY_VIEW } from '../views/history.ts';

const CHOICES = 200;

/** Asks first, and then restores only if the ref still has the value that the question named. */
async function restore(
  { link }: Services,
  repository: WorkspaceRepository,
  ref: string,
  version: number,
): Promise<void> {
  const { path } = repository;
  const { current, restored } = await link.call('planRestore', { path, ref, version });
  const name = shortRef(ref);
  const value = ({ id, subject }: typeof restored): string => `${shortId(id)} ${subject}`.trim();
  if (current?.id === restored.id) return void inform(`${name} is already at ${value(restored)}`);
  const detail = [
    `Now: ${current ? value(current) : 'deleted'}`,
    `Restored: ${value(restored)}`,
    '',
    `This changes ${name} in the cluster, for everyone. Your local branches stay as they are.`,
    ...(current ? ['The present value stays in the history, and can be restored in turn.'] : []),
  ];
  if (!(await confirm(`Restore ${name} of ${repository.name}?`, detail.join('\n'), 'Restore'))) return;
  await link.call('restore', { path, ref, version, expectedId: current?.id });
  mention(`Restored ${name} to ${shortId(restored.id)}`);
}

async function chooseRef(
  link: AgentLink,
  repository: WorkspaceRepository,
  search = '',
): Promise<string | undefined> {
  const { refs, total } = await listRefs(link, repository, { search, limit: CHOICES });
  const choices = refs.map(({ ref, latest }) => ({
    value: ref,
    label: shortRef(ref),
    description: latest && describeUpdate(latest),
  }));
  const others = {
    value: '',
    label: 'Search all refs...',
    description: `${refs.length} of ${total} are listed`,
    icon: 'search',
  };
  const ref = await pick('Choose the ref to restore', [...choices, others]);
  if (ref !== '') return ref;
  const text = await ask({
    title: 'Restore Ref',
    prompt: 'Part of the name of the ref, even a deleted one',
    value: search,
  });
  return text === undefined ? undefined : chooseRef(link, repository, text);
}

async function chooseAndRestore(services: Services): Promise<void> {
  const repository = await chooseRepository(services);
  if (repository?.plain) {
    const advice = 'In Ref History, use Create Local Branch on the old value, and push that yourself.';
    return void inform(
      `${repository.name} is not on a cluster, and the agent never writes to such a remote. ${advice}`,
    );
  }
  const ref = repository && (await chooseRef(services.link, repository));
  if (!ref) return;
  const updates = await listUpdates(services.link, repository, { ref, limit: CHOICES });
  const earlier = updates.filter(({ newId }, at) => at > 0 || !newId);
  if (earlier.length === 0) return void inform(`${shortRef(ref)} has never had another value.`);
  const choices = earlier.map((update) => ({
    value: update.version,
    label: update.subject || `Version ${update.version}`,
    description: shortId((update.newId ?? update.oldId)!),
    detail: describeUpdate(update),
  }));
  const version = await pick(`Choose the value to give ${shortRef(ref)}`, choices);
  if (version !== undefined) await restore(services, repository, ref, version);
}

async function createBranch(
  { link, workspace }: Services,
  { repository, update, comparison }: UpdateNode,
): Promise<void> {
  const branch = await ask({
    title: 'Create Branch',
    prompt: `The name of a new local branch at ${shortId(comparison.to)}`,
    value: `${shortRef(update.ref).replaceAll('/', '-')}-at-${update.version}`,
  });
  if (!branch) return;
  await withProgress({ title: 'Creating the branch', viewId: HISTORY_VIEW }, (options) =>
    link.call('createBranch', { path: repository.path, branch, id: comparison.to }, options),
  );
  await workspace.worktreeOf(repository).status();
  mention(`Created the branch ${branch}`);
}

export function registerHistoryCommands(services: Services): vscode.Disposable[] {
  return [
    command('gitDht.restoreRef', () => chooseAndRestore(services)),
    rowCommand('gitDht.restoreUpdate', ({ repository, update }: UpdateNode) =>
      restore(services, repository, update.ref, update.version),
    ),
    rowCommand('gitDht.undoUpdate', ({ repository, update, place }: UpdateNode) =>
      restore(services, repository, update.ref, place.previous!.version),
    ),
    rowCommand('gitDht.createBranch', (node: UpdateNode) => createBranch(services, node)),
    rowCommand('gitDht.openUpdateChanges', async (node: UpdateNode) => {
      await withProgress({ title: 'Downloading', viewId: HISTORY_VIEW }, () => node.download());
      await openChanges(
        services.link,
        node.comparison,
        `${shortRef(node.update.ref)}, version ${node.update.version}`,
      );
    }),
  ];
}
