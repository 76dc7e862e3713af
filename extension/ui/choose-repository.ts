import * as vscode from 'vscode';
import { DhtError } from '../../shared/errors.ts';
import type { FeatureContext } from '../feature.ts';
import { WorkspaceRepository } from '../model/repository.ts';
import { inform, notify, pickUnlessOne } from './dialogs.ts';

export interface Requirement {
  /** Also offers the repositories that the agent does not prefetch. */
  unregistered?: boolean;
  /** Offers only the repositories that pass `test`, and shows `otherwise` if none does. */
  only?: { test: (repository: WorkspaceRepository) => boolean; otherwise: string };
}

/**
 * Starts the agent and returns the repository that a command applies to: that of the row it was run on, the only
 * one, or the one that the user picks. If there is none, it tells the user why and returns undefined.
 */
export async function chooseRepository(
  { agent, workspace }: FeatureContext,
  row?: unknown,
  { unregistered, only }: Requirement = {},
): Promise<WorkspaceRepository | undefined> {
  const throwFailure = (): void => {
    const failure = workspace.failures.at(0);
    if (failure) throw DhtError.from(failure.error);
  };
  if (workspace.worktrees.length === 0) {
    throwFailure();
    return suggest('No Git repository is open in this window.', 'Clone', 'gitDht.clone');
  }
  await agent.start();
  await workspace.retry();
  const { repository } = (row ?? {}) as { repository?: unknown };
  if (repository instanceof WorkspaceRepository) return repository;

  const known = unregistered ? workspace.repositories : workspace.registered;
  const candidates = known.filter((each) => only?.test(each) ?? true);
  // The repository that the user means may be one that cannot be read.
  if (known.length === 0 || (unregistered && candidates.length === 0)) throwFailure();
  if (known.length === 0)
    return suggest('No repository here is prefetched.', 'Start Prefetching', 'gitDht.start');
  if (only && candidates.length === 0) return notify(only.otherwise);
  const { active } = workspace;
  candidates.sort((a, b) => Number(b === active) - Number(a === active));
  const choices = candidates.map((value) => ({
    value,
    label: value.name,
    description: value.path,
    icon: 'repo',
  }));
  return pickUnlessOne('Choose a repository', choices);
}

function suggest(message: string, button: string, command: string): undefined {
  void inform(message, button).then((chosen) => chosen && vscode.commands.executeCommand(command));
}
