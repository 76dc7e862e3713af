import { posix } from 'node:path';
import * as vscode from 'vscode';
import type { ChangedFile, FileVersion } from '../../agent/client/index.ts';
import { size } from '../../shared/format.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import { notify } from './dialogs.ts';
import { plainText, shortId } from './text.ts';

export const BLOB_SCHEME = 'git-dht';

const SUBMODULE_MODE = '160000';
const MAX_FILES_AT_ONCE = 500;

/** Two commits of the repository at `path`. Without `from`, everything in `to` is new. */
export interface Comparison {
  path: string;
  from?: string;
  to: string;
}

function blobUri(repository: string, path: string, version?: FileVersion): vscode.Uri {
  const query = JSON.stringify({ repository, id: version?.id, mode: version?.mode });
  return vscode.Uri.from({ scheme: BLOB_SCHEME, path: `/${version?.path ?? path}`, query });
}

export function filePath({ before, after }: ChangedFile): string {
  return (after ?? before)!.path;
}

export async function openFileDiff({ path, from, to }: Comparison, file: ChangedFile): Promise<void> {
  const name = filePath(file);
  const title = `${posix.basename(name)} (${from ? `${shortId(from)} ↔ ` : ''}${shortId(to)})`;
  const sides = [file.before, file.after].map((version) => blobUri(path, name, version));
  await vscode.commands.executeCommand('vscode.diff', ...sides, plainText(title), { preserveFocus: true });
}

/** Opens all the differences in one editor. */
export async function openChanges(agent: AgentConnection, range: Comparison, title: string): Promise<void> {
  const { path, from, to } = range;
  const client = await agent.start();
  const { files, total } = await client.call('changedFiles', { path, from, to, limit: MAX_FILES_AT_ONCE });
  if (total === 0) return notify(`${title} changes no files.`);
  const resources = files.map((file) =>
    [file.after ?? file.before, file.before, file.after].map(
      (version) => version && blobUri(path, version.path, version),
    ),
  );
  const part = total > files.length ? `, first ${files.length} of ${total} files` : '';
  await vscode.commands.executeCommand('vscode.changes', plainText(title + part), resources);
}

function refuse(uri: vscode.Uri): never {
  throw vscode.FileSystemError.NoPermissions(uri);
}

/** Serves the sides of a diff as bytes, so that the editor treats encodings, images and binary files as usual. */
export function blobFileSystem(agent: AgentConnection): vscode.FileSystemProvider {
  return {
    onDidChangeFile: () => vscode.Disposable.from(),
    watch: () => vscode.Disposable.from(),
    stat: () => ({ type: vscode.FileType.File, ctime: 0, mtime: 0, size: 0 }),
    async readFile(uri) {
      const { repository, id, mode } = JSON.parse(uri.query) as Partial<FileVersion> & { repository: string };
      if (!id) return new Uint8Array();
      if (mode === SUBMODULE_MODE) return Buffer.from(`Subproject commit ${id}\n`);
      const content = await (await agent.start()).call('fileContent', { path: repository, id });
      if (content.base64 !== undefined) return Buffer.from(content.base64, 'base64');
      return Buffer.from(`This file of ${size(content.size)} is too large to show. Use: git show ${id}\n`);
    },
    readDirectory: () => [],
    createDirectory: refuse,
    writeFile: refuse,
    delete: refuse,
    rename: refuse,
  };
}
