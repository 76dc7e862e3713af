// The part of the built-in Git extension's API, version 1, that this extension uses.
import * as vscode from 'vscode';
import { chooseGit } from '../../platform/spawn-git.ts';

export interface GitRepository {
  readonly rootUri: vscode.Uri;
  readonly state: {
    readonly HEAD?: { name?: string; commit?: string; upstream?: { remote: string; name: string } };
    readonly remotes: { name: string; fetchUrl?: string; pushUrl?: string }[];
    readonly onDidChange: vscode.Event<void>;
  };
  /** Makes the editor read the repository again. Call it after changing refs outside this API. */
  status(): Promise<void>;
  fetch(options: { remote?: string }): Promise<void>;
  /** Without a remote, Git chooses what goes where. It may ask for a login, or use the editor's GitHub sign-in. */
  push(remote?: string, refspec?: string, setUpstream?: boolean): Promise<void>;
  addRemote(name: string, url: string): Promise<void>;
  /** Writes to the repository's own configuration. */
  setConfig(key: string, value: string): Promise<string>;
  removeRemote(name: string): Promise<void>;
}

export interface GitApi {
  readonly state: 'uninitialized' | 'initialized';
  /** The git that the editor runs, which the setting `git.path` may name. */
  readonly git: { readonly path: string };
  readonly repositories: GitRepository[];
  readonly onDidChangeState: vscode.Event<unknown>;
  readonly onDidOpenRepository: vscode.Event<GitRepository>;
  readonly onDidCloseRepository: vscode.Event<GitRepository>;
  getRepository(uri: vscode.Uri): GitRepository | null;
}

interface GitExtension {
  readonly enabled: boolean;
  readonly onDidChangeEnablement: vscode.Event<boolean>;
  getAPI(version: 1): GitApi;
}

/** Returns undefined if the user has disabled the Git extension. From then on this extension runs the editor's git. */
export async function gitExtension(): Promise<GitExtension | undefined> {
  const extension = await vscode.extensions.getExtension<GitExtension>('vscode.git')?.activate();
  if (extension?.enabled) chooseGit(extension.getAPI(1).git.path);
  return extension;
}
