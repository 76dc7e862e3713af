import * as vscode from 'vscode';

/** The branches whose conflicts give no notice. They are kept in the editor's global state, for each repository. */
export class SilencedBranches implements vscode.Disposable {
  private readonly changes = new vscode.EventEmitter<void>();

  readonly onDidChange = this.changes.event;

  constructor(private readonly state: vscode.Memento) {}

  has(gitDir: string, branch: string): boolean {
    return this.list(gitDir).includes(branch);
  }

  async set(gitDir: string, branches: string[], silenced: boolean): Promise<void> {
    const others = this.list(gitDir).filter((branch) => !branches.includes(branch));
    await this.state.update(`silenced:${gitDir}`, silenced ? [...others, ...branches] : others);
    this.changes.fire();
  }

  dispose(): void {
    this.changes.dispose();
  }

  private list(gitDir: string): string[] {
    return this.state.get<string[]>(`silenced:${gitDir}`, []);
  }
}
