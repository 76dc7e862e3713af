import type * as vscode from 'vscode';
import { shortRef } from '../../agent/client/index.ts';
import type { FeatureContext } from '../feature.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import { listRefs, listUpdates } from '../model/ref-history.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command, rowCommand } from '../ui/command.ts';
import { ask, confirm, notify, pick, showStatus, withProgress } from '../ui/dialogs.ts';
import { openChanges } from '../ui/diff.ts';
import { shortId } from '../ui/text.ts';
import { describeUpdate, type UpdateNode } from '../views/history-nodes.ts';
import { HISTORY_VIEW } from '../views/history.ts';

const CHOICES = 200;

/** Asks for confirmation, and then restores the ref only if it still has the value that the question showed. */
async function restore(
  { agent }: FeatureContext,
  repository: WorkspaceRepository,
  ref: string,
  version: number,
): Promise<void> {
  const { path } = repository;
  const { current, restored } = await agent.call('planRestore', { path, ref, version });
  const name = shortRef(ref);
  const value = ({ id, subject }: typeof restored): string => `${shortId(id)} ${subject}`.trim();
  if (current?.id === restored.id) return notify(`${name} is already at ${value(restored)}`);
  const detail = [
    `Now: ${current ? value(current) : 'deleted'}`,
    `Restored: ${value(restored)}`,
    '',
    `This changes ${name} in the cluster, for everyone. Your local branches stay as they are.`,
    ...(current ? ['The present value stays in the history, and can be restored in turn.'] : []),
  ];
  if (!(await confirm(`Restore ${name} of ${repository.name}?`, detail.join('\n'), 'Restore'))) return;
  await agent.call('restore', { path, ref, version, expectedId: current?.id });
  showStatus(`Restored ${name} to ${shortId(restored.id)}`);
}

async function chooseRef(
  agent: AgentConnection,
  repository: WorkspaceRepository,
  search = '',
): Promise<string | undefined> {
  const { refs, total } = await listRefs(agent, repository, { search, limit: CHOICES });
  const choices = refs.map(({ ref, latest }) => ({
    value: ref,
    label: shortRef(ref),
    description: latest && describeUpdate(latest),
  }));
  const description = `${refs.length} of ${total} are listed`;
  const others = { value: '', label: 'Search all refs...', description, icon: 'search' };
  const ref = await pick('Choose the ref to restore', [...choices, others]);
  if (ref !== '') return ref;
  const prompt = 'Part of the name of the ref, even a deleted one';
  const text = await ask({ title: 'Restore Ref', prompt, value: search });
  return text === undefined ? undefined : chooseRef(agent, repository, text);
}

async function chooseAndRestore(feature: FeatureContext): Promise<void> {
  const repository = await chooseRepository(feature);
  if (repository?.plain) {
    const advice = 'In Ref History, use Create Local Branch on the old value, and push that yourself.';
    return notify(
      `${repository.name} is not on a cluster, and the agent never writes to such a remote. ${advice}`,
    );
  }
  const ref = repository && (await chooseRef(feature.agent, repository));
  if (!ref) return;
  const updates = await listUpdates(feature.agent, repository, { ref, limit: CHOICES });
  const earlier = updates.filter(({ newId }, at) => at > 0 || !newId);
  if (earlier.length === 0) return notify(`${shortRef(ref)} has never had another value.`);
  const choices = earlier.map((update) => ({
    value: update.version,
    label: update.subject || `Version ${update.version}`,
    description: shortId((update.newId ?? update.oldId)!),
    detail: describeUpdate(update),
  }));
  const version = await pick(`Choose the value to give ${shortRef(ref)}`, choices);
  if (version !== undefined) await restore(feature, repository, ref, version);
}

async function createBranch({ agent, workspace }: FeatureContext, node: UpdateNode): Promise<void> {
  const { repository, update, comparison } = node;
  const branch = await ask({
    title: 'Create Branch',
    prompt: `The name of a new local branch at ${shortId(comparison.to)}`,
    value: `${shortRef(update.ref).replaceAll('/', '-')}-at-${update.version}`,
  });
  if (!branch) return;
  await withProgress({ title: 'Creating the branch', viewId: HISTORY_VIEW }, (options) =>
    agent.call('createBranch', { path: repository.path, branch, id: comparison.to }, options),
  );
  await workspace.worktreeOf(repository).status();
  showStatus(`Created the branch ${branch}`);
}

export function registerHistoryCommands(feature: FeatureContext): vscode.Disposable[] {
  return [
    command('gitDht.restoreRef', () => chooseAndRestore(feature)),
    rowCommand('gitDht.restoreUpdate', ({ repository, update }: UpdateNode) =>
      restore(feature, repository, update.ref, update.version),
    ),
    rowCommand('gitDht.undoUpdate', ({ repository, update, place }: UpdateNode) =>
      restore(feature, repository, update.ref, place.previous!.version),
    ),
    rowCommand('gitDht.createBranch', (node: UpdateNode) => createBranch(feature, node)),
    rowCommand('gitDht.openUpdateChanges', async (node: UpdateNode) => {
      await withProgress({ title: 'Downloading', viewId: HISTORY_VIEW }, () => node.download());
      const { ref, version } = node.update;
      await openChanges(feature.agent, node.comparison, `${shortRef(ref)}, version ${version}`);
    }),
  ];
}
