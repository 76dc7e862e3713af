import * as vscode from 'vscode';
import { WorkspaceRepository } from '../model/repository.ts';
import type { Services } from '../services.ts';
import { inform, pick } from './dialogs.ts';

export interface Requirement {
  /** Also offers the repositories that the agent does not prefetch. */
  unregistered?: boolean;
  /** Narrows the choice, with what to say if that leaves none. */
  only?: { test: (repository: WorkspaceRepository) => boolean; otherwise: string };
}

/**
 * The repository that a command is for: that of the row it was run on, or the only one, or the one that the
 * user picks. It starts the agent first. Undefined if there is none, and then the user has been told why.
 */
export async function chooseRepository(
  { link, workspace }: Services,
  row?: unknown,
  { unregistered, only }: Requirement = {},
): Promise<WorkspaceRepository | undefined> {
  if (workspace.worktrees.length === 0)
    return suggest('No Git repository is open in this window.', 'Clone', 'gitDht.clone');
  await link.start();
  await workspace.settled();
  const { repository } = (row ?? {}) as { repository?: unknown };
  if (repository instanceof WorkspaceRepository) return repository;

  const known = unregistered ? workspace.repositories : workspace.registered;
  if (known.length === 0)
    return suggest('No repository here is prefetched.', 'Start Prefetching', 'gitDht.start');
  const candidates = known.filter((each) => only?.test(each) ?? true);
  if (only && candidates.length === 0) return void inform(only.otherwise);
  if (candidates.length === 1) return candidates[0];
  const { active } = workspace;
  return pick(
    'Choose a repository',
    candidates
      .sort((a, b) => Number(b === active) - Number(a === active))
      .map((value) => ({ value, label: value.name, description: value.path, icon: 'repo' })),
  );
}

function suggest(message: string, button: string, command: string): undefined {
  void inform(message, button).then((chosen) => chosen && vscode.commands.executeCommand(command));
}
