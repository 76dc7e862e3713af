import type { Socket } from 'node:net';
import { chooseGit } from '../../platform/spawn-git.ts';
import { system } from '../../platform/system.ts';
import type { Greeting } from '../client/greeting.ts';
import { FOR_EDITOR } from '../client/socket.ts';
import type { Owners } from '../state/owners.ts';
import { whenUnused } from './session.ts';

/** A window that reloads is back within this time, even on a busy machine. */
const GRACE_SECONDS = 30;

/**
 * Decides whether the agent outlives the editor. One that the editor has started stops when it has had no client for a
 * while, unless a command has asked it to stay or has registered a repository. A running fetch or push is a client too.
 */
export class Lifetime {
  /** Is given the socket of each client. */
  readonly onClient: (socket: Socket) => void;
  private readonly startedByEditor = Boolean(process.env[FOR_EDITOR]);
  private kept = false;

  constructor(
    private readonly owners: Owners,
    requestStop: (cause: string) => void,
  ) {
    const seconds = Number(process.env.GIT_DHT_EDITOR_GRACE_SECONDS) || GRACE_SECONDS;
    const onUnused = (): void => {
      if (this.stopsWithEditor) requestStop('the editor has closed');
    };
    this.onClient = whenUnused(onUnused, system.blocksEditorUpdate ? undefined : seconds * 1000);
  }

  get stopsWithEditor(): boolean {
    if (system.blocksEditorUpdate) return true;
    return this.startedByEditor && !this.kept && this.owners.repositoriesOf('command-line').length === 0;
  }

  onGreeting({ keep, git }: Greeting): void {
    if (keep === true) this.kept = true;
    // The agent survives the reload that follows a change of the editor's git.path.
    if (this.startedByEditor && typeof git === 'string') chooseGit(git);
  }
}
