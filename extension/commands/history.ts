import type * as vscode from 'vscode';
import { shortRef } from '../../agent/client/index.ts';
import type { FeatureContext } from '../feature.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import {
  canRestore,
  listRefs,
  listUpdates,
  paramsOf,
  readOnlyReason,
  valueOf,
} from '../model/ref-history.ts';
import type { HistoryScope } from '../model/ref-history.ts';
import { registerRefGraph } from '../ref-graph/panel.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command, rowCommand } from '../ui/command.ts';
import { ask, confirm, notify, pick, pickUnlessOne, showStatus, withProgress } from '../ui/dialogs.ts';
import { openChanges } from '../ui/diff.ts';
import { shortId } from '../ui/text.ts';
import { describeUpdate, whyReadOnly, type UpdateNode } from '../views/history-nodes.ts';
import { HISTORY_VIEW } from '../views/history.ts';

const CHOICES = 200;

/** Asks for confirmation, and then restores the ref only if it still has the value that the question showed. */
async function restore(
  { agent }: FeatureContext,
  scope: HistoryScope,
  ref: string,
  version: number,
): Promise<void> {
  const { repository, remote } = scope;
  const { current, restored } = await agent.call('planRestore', { ...paramsOf(scope), ref, version });
  const name = shortRef(ref);
  const value = ({ id, subject }: typeof restored): string => `${shortId(id)} ${subject}`.trim();
  if (current?.id === restored.id) return notify(`${name} is already at ${value(restored)}`);
  const detail = [
    `Now: ${current ? value(current) : 'deleted'}`,
    `Restored: ${value(restored)}`,
    '',
    `This changes ${name} on ${remote}, for everyone. Your local branches stay as they are.`,
    ...(current ? ['The present value stays in the history, and can be restored in turn.'] : []),
  ];
  if (!(await confirm(`Restore ${name} on ${remote} of ${repository.name}?`, detail.join('\n'), 'Restore')))
    return;
  await agent.call('restore', { ...paramsOf(scope), ref, version, expectedId: current?.id });
  showStatus(`Restored ${name} on ${remote} to ${shortId(restored.id)}`);
}

/** Asks for one of the remotes that may accept a restore. If there is none, it says why. */
async function chooseRemote(feature: FeatureContext): Promise<HistoryScope | undefined> {
  const repository = await chooseRepository(feature);
  if (!repository) return undefined;
  const { remotes } = repository;
  if (remotes.length === 0)
    return notify(`${repository.name} has no remote that is prefetched. Add one first.`);
  const writable = remotes.filter((remote) => !readOnlyReason(remote));
  if (writable.length === 0) return notify(whyReadOnly(remotes[0].name, readOnlyReason(remotes[0])!));
  const choices = writable.map(({ name, url }) => ({
    value: { repository, remote: name },
    label: name,
    description: url,
    icon: 'cloud',
  }));
  return pickUnlessOne('Choose the remote of the ref to restore', choices);
}

async function chooseRef(
  agent: AgentConnection,
  scope: HistoryScope,
  search = '',
): Promise<string | undefined> {
  const { refs, omitted, readOnly } = await listRefs(agent, scope, { search, limit: CHOICES });
  if (readOnly) return notify(whyReadOnly(scope.remote, readOnly));
  const choices = refs.map(({ ref, latest }) => ({
    value: ref,
    label: shortRef(ref),
    description: latest && describeUpdate(latest),
  }));
  const description = `${refs.length} of ${refs.length + omitted} are listed`;
  const others = { value: '', label: 'Search all refs...', description, icon: 'search' };
  const ref = await pick(`Choose the ref to restore on ${scope.remote}`, [...choices, others]);
  if (ref !== '') return ref;
  const prompt = 'Part of the name of the ref, even a deleted one';
  const text = await ask({ title: 'Restore Ref', prompt, value: search });
  return text === undefined ? undefined : chooseRef(agent, scope, text);
}

async function chooseAndRestore(feature: FeatureContext): Promise<void> {
  const scope = await chooseRemote(feature);
  const ref = scope && (await chooseRef(feature.agent, scope));
  if (!ref) return;
  const name = shortRef(ref);
  const history = await listUpdates(feature.agent, scope, { ref, limit: CHOICES });
  const earlier = history.updates.filter((update) => canRestore(update, history));
  if (earlier.length === 0) {
    return history.updates.at(0)?.protected
      ? notify(`${name} is protected on ${scope.remote}, so it cannot be moved back. An admin can lift that.`)
      : notify(`The history of ${name} has no other value.`);
  }
  const choices = earlier.map((update) => ({
    value: update.version,
    label: update.subject || `Version ${update.version}`,
    description: shortId(valueOf(update)),
    detail: describeUpdate(update),
  }));
  const version = await pick(`Choose the value to give ${name} on ${scope.remote}`, choices);
  if (version !== undefined) await restore(feature, scope, ref, version);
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
    agent.call('createBranch', { ...paramsOf(node), branch, id: comparison.to }, options),
  );
  await workspace.worktreeOf(repository).status();
  showStatus(`Created the branch ${branch}`);
}

export function registerHistoryCommands(feature: FeatureContext): vscode.Disposable[] {
  return [
    command('gitDht.restoreRef', () => chooseAndRestore(feature)),
    rowCommand('gitDht.restoreUpdate', (node: UpdateNode) =>
      restore(feature, node, node.update.ref, node.update.version),
    ),
    rowCommand('gitDht.undoUpdate', (node: UpdateNode) =>
      restore(feature, node, node.update.ref, node.previous!.version),
    ),
    rowCommand('gitDht.createBranch', (node: UpdateNode) => createBranch(feature, node)),
    rowCommand('gitDht.openUpdateChanges', async (node: UpdateNode) => {
      await withProgress({ title: 'Downloading', viewId: HISTORY_VIEW }, () => node.download());
      const { ref, version } = node.update;
      await openChanges(
        feature.agent,
        node.comparison,
        `${node.remote}/${shortRef(ref)}, version ${version}`,
      );
    }),
    ...registerRefGraph(feature),
  ];
}
