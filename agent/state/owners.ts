import { join } from 'node:path';
import { readJson, writeJson } from './json-file.ts';

const OWNERS_VERSION = 1;

/** Any client other than the extension counts as the command line. */
export type Owner = 'editor' | 'command-line';

/**
 * Records in owners.json who registered each repository. One that an earlier version registered has no owner, and
 * neither has any if the file is damaged or newer. Such a repository survives an uninstall of the extension.
 */
export class Owners {
  private readonly path: string;
  private readonly owners = new Map<string, Owner>();

  /** Only the `registered` repositories are kept, because an earlier version unregisters without changing this file. */
  constructor(home: string, registered: string[]) {
    this.path = join(home, 'owners.json');
    const { version, repositories } =
      readJson<{ version: number; repositories: Record<string, unknown> }>(this.path) ?? {};
    for (const gitDir of version === OWNERS_VERSION ? registered : []) {
      const owner = repositories?.[gitDir];
      if (owner === 'editor' || owner === 'command-line') this.owners.set(gitDir, owner);
    }
  }

  repositoriesOf(owner: Owner): string[] {
    return [...this.owners.keys()].filter((gitDir) => this.owners.get(gitDir) === owner);
  }

  /** The command line takes over any repository. The editor owns only one that was not registered before. */
  record(gitDir: string, owner: Owner, isNew: boolean): void {
    if (this.owners.get(gitDir) === owner || (owner === 'editor' && !isNew)) return;
    this.owners.set(gitDir, owner);
    this.save();
  }

  forget(gitDir: string): void {
    if (this.owners.delete(gitDir)) this.save();
  }

  private save(): void {
    writeJson(this.path, { version: OWNERS_VERSION, repositories: Object.fromEntries(this.owners) });
  }
}
