import * as vscode from 'vscode';
import { OBSERVED_NOTE, type RemoteStatus } from '../../agent/client/index.ts';
import { count } from '../../shared/format.ts';
import { BRANCHES } from '../../shared/git/ref-name.ts';
import type { FeatureContext } from '../feature.ts';
import { groupRefs } from '../model/ref-groups.ts';
import { listRefs, readOnlyReason, type HistoryScope } from '../model/ref-history.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { chooseRepository } from '../ui/choose-repository.ts';
import { command } from '../ui/command.ts';
import { ask } from '../ui/dialogs.ts';
import { joined, plainText, sentence } from '../ui/text.ts';
import { leaf, WARNING, type Children, type Row } from '../ui/tree-node.ts';
import { Tree } from '../ui/tree.ts';
import { entryNodes, whyReadOnly, type HistoryNode } from './history-nodes.ts';

export const HISTORY_VIEW = 'gitDht.history';

/** Folders hold most refs, so this many are read for each row of a page. */
const REFS_PER_ROW = 40;

export function registerHistoryView(feature: FeatureContext): vscode.Disposable[] {
  const { agent, workspace } = feature;
  let search = '';
  const tree: Tree = new Tree(HISTORY_VIEW, () => {
    // What the agent has observed is on this machine, so it needs no connection.
    const shown = workspace.registered.flatMap((repository) =>
      repository.remotes
        .filter(({ plain, lastSuccess }) => workspace.state === 'ready' || (plain && lastSuccess))
        .map((remote) => ({ repository, remote })),
    );
    tree.setMessage(shown.length === 1 && shown[0].remote.plain ? OBSERVED_NOTE : undefined);
    return shown.map(({ repository, remote }) => remoteNode(repository, remote));
  });

  /** The current branch's upstream, or else just the remote that is most likely meant. */
  function upstreamOf(repository: WorkspaceRepository): { remote?: string; ref?: string } {
    const upstream = workspace.worktreeOf(repository).state.HEAD?.upstream;
    const names = repository.remotes.map(({ name }) => name);
    if (upstream && names.includes(upstream.remote))
      return { remote: upstream.remote, ref: BRANCHES + upstream.name };
    return { remote: names.includes('origin') ? 'origin' : names.at(0) };
  }

  function remoteNode(repository: WorkspaceRepository, remote: RemoteStatus): HistoryNode {
    const { name, url, via, plain, state, pausedBy, message } = remote;
    const scope = { repository, remote: name };
    function row(): Row {
      const reason = readOnlyReason(remote);
      const address = url.replace(/^(\w+::)?(\w+:\/\/)?([^/@]+@)?/, '').replace(/\.git\/?$/, '');
      return {
        label: workspace.registered.length > 1 ? `${repository.name} (${name})` : name,
        description: joined(', ', plain && 'as observed', via && 'via a mirror', address),
        tooltip: joined(
          '\n',
          `${name}: ${url}`,
          via && `Mirror: ${via}`,
          plain && OBSERVED_NOTE,
          reason && whyReadOnly(name, reason),
        ),
        icon: via ? 'mirror' : 'cloud',
        // The refs of one remote would push the other remotes out of sight.
        expanded: repository === workspace.active && repository.remotes.length === 1,
      };
    }
    function children(limit: number): Children | Promise<Children> {
      // A request would send refused credentials again, or wait for a cluster that does not answer.
      if (plain || via || (pausedBy !== 'credentials' && state !== 'offline')) return refNodes(scope, limit);
      const label = state === 'offline' ? 'Cannot reach the cluster' : 'Signed out';
      return [
        leaf('problem', { label, tooltip: message && sentence(message), icon: 'info', color: WARNING }),
      ];
    }
    return { key: `${repository.gitDir} ${name}`, ...scope, row, children };
  }

  async function refNodes(scope: HistoryScope, limit: number): Promise<Children> {
    const { refs, omitted, readOnly } = await listRefs(agent, scope, { search, limit: limit * REFS_PER_ROW });
    if (refs.length === 0) return [leaf('none', { label: search ? 'No ref matches' : 'No refs yet' })];
    const upstream = upstreamOf(scope.repository);
    const pinned = [refs[0].ref, upstream.remote === scope.remote ? upstream.ref : undefined];
    const entries = search ? refs : groupRefs(refs, pinned);
    // Tags and deleted refs come last, and must not need a page of their own.
    const shown = entries.filter(
      (entry, at) => at < limit || ('entries' in entry && at >= entries.length - 3),
    );
    const nodes = entryNodes(agent, { ...scope, readOnly }, shown);
    if (omitted === 0) return { nodes, more: shown.length < entries.length, total: entries.length };
    const tooltip = 'Search Refs finds any ref by a part of its name.';
    const rest = leaf('omitted', { label: `${count(omitted, 'more ref')} not read`, tooltip, icon: 'info' });
    return { nodes: [...nodes, rest], more: true };
  }

  function setSearch(text: string): void {
    search = text;
    tree.view.description = text && plainText(`matching "${text}"`);
    void vscode.commands.executeCommand('setContext', 'gitDht.searchingRefs', text !== '');
    tree.update();
  }

  /** Opens the view at `ref` of `remote`, or else at the current branch's upstream, or else at the default branch. */
  async function show(row?: { remote?: string; ref?: string }): Promise<void> {
    const repository = await chooseRepository(feature, row);
    if (!repository) return;
    const upstream = upstreamOf(repository);
    const remote = row?.remote ?? upstream.remote;
    const ref = row?.ref ?? (remote === upstream.remote ? upstream.ref : undefined);
    setSearch('');
    await vscode.commands.executeCommand(`${HISTORY_VIEW}.focus`);
    await tree.reveal((node: Partial<HistoryNode>, depth) =>
      depth === 0
        ? node.repository === repository && node.remote === remote
        : (node.refs ?? []).some((listed) => !ref || listed.ref === ref),
    );
  }

  return [
    tree,
    workspace.onDidChange(() => tree.update()),
    command('gitDht.showHistory', show),
    command('gitDht.clearRefSearch', () => setSearch('')),
    command('gitDht.searchRefs', async () => {
      const prompt = 'Part of the name of a branch, tag or other ref, even a deleted one';
      const text = await ask({ title: 'Search Refs', prompt, value: search });
      if (text !== undefined) setSearch(text);
    }),
  ];
}
