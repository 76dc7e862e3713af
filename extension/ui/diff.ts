import { existsSync, statSync } from 'node:fs';
import { posix } from 'node:path';
import * as vscode from 'vscode';
import type { ChangedFile, FileVersion, TeamBranch } from '../../agent/client/index.ts';
import { size } from '../../shared/format.ts';
import type { AgentConnection } from '../model/agent-connection.ts';
import { notify } from './dialogs.ts';
import { FLAT_FILE_SYSTEM, refuse } from './memory-files.ts';
import { plainText, shortId } from './text.ts';

export const BLOB_SCHEME = 'git-dht';

const SUBMODULE_MODE = '160000';
const MAX_FILES_AT_ONCE = 500;

/** Two commits of the repository at `path`. Without `from`, everything in `to` is new. */
export interface Comparison {
  path: string;
  from?: string;
  to: string;
  /** The commits that these reach are not listed between the two. */
  exclude?: string[];
  /** The URL of the remote that has these commits, if it has web pages. */
  host?: string;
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

/** Lists the files of `range`. The title that it returns says so if there are more than one editor shows. */
async function listFiles(
  agent: AgentConnection,
  { path, from, to }: Comparison,
  title: string,
): Promise<{ files: ChangedFile[]; title: string }> {
  const client = await agent.start();
  const { files, total } = await client.call('changedFiles', { path, from, to, limit: MAX_FILES_AT_ONCE });
  if (total === 0) notify(`${title} changes no files.`);
  const part = total > files.length ? `, first ${files.length} of ${total} files` : '';
  return { files, title: plainText(title + part) };
}

/** Opens all the differences in one editor. */
export async function openChanges(agent: AgentConnection, range: Comparison, name: string): Promise<void> {
  const { files, title } = await listFiles(agent, range, name);
  const resources = files.map(({ before, after }) =>
    [after ?? before, before, after].map((version) => version && blobUri(range.path, version.path, version)),
  );
  if (files.length > 0) await vscode.commands.executeCommand('vscode.changes', title, resources);
}

/** Opens what a branch's own commits have done to one file. */
export async function openTheirChange(
  agent: AgentConnection,
  path: string,
  { name, bases, tip }: TeamBranch,
  file: string,
): Promise<void> {
  const comparison = { path, from: bases.at(0), to: tip.id };
  const { files } = await agent.call('changedFiles', { ...comparison, file, limit: 1 });
  if (files.length === 0) return notify(`${name} does not change ${file}.`);
  await openFileDiff(comparison, files[0]);
}

/** Opens each file that `range` changes, beside the user's own in the work tree at `root`. */
export async function compareWithMine(
  agent: AgentConnection,
  range: Comparison,
  root: vscode.Uri,
  name: string,
): Promise<void> {
  const { files, title } = await listFiles(agent, range, `${name} ↔ yours`);
  const resources = files.map((file) => {
    const places = [file.after, file.before].flatMap((side) =>
      side ? vscode.Uri.joinPath(root, side.path) : [],
    );
    // A side that does not exist is shown as an empty file.
    const mine = places.find(isFile) ?? blobUri(range.path, filePath(file));
    return [mine, blobUri(range.path, filePath(file), file.after), mine];
  });
  if (files.length === 1) {
    const fileTitle = `${plainText(posix.basename(filePath(files[0])))} (${title})`;
    await vscode.commands.executeCommand('vscode.diff', ...resources[0].slice(1), fileTitle);
  } else if (files.length > 1) await vscode.commands.executeCommand('vscode.changes', title, resources);
}

function isFile({ fsPath }: vscode.Uri): boolean {
  return existsSync(fsPath) && statSync(fsPath).isFile();
}

/** Serves the sides of a diff as bytes, so that the editor treats encodings, images and binary files as usual. */
export function blobFileSystem(agent: AgentConnection): vscode.FileSystemProvider {
  return {
    ...FLAT_FILE_SYSTEM,
    stat: () => ({ type: vscode.FileType.File, ctime: 0, mtime: 0, size: 0 }),
    async readFile(uri) {
      const { repository, id, mode } = JSON.parse(uri.query) as Partial<FileVersion> & { repository: string };
      if (!id) return new Uint8Array();
      if (mode === SUBMODULE_MODE) return Buffer.from(`Subproject commit ${id}\n`);
      await agent.startUnlessStopped();
      const content = await agent.call('fileContent', { path: repository, id });
      if (content.base64 !== undefined) return Buffer.from(content.base64, 'base64');
      return Buffer.from(`This file of ${size(content.size)} is too large to show. Use: git show ${id}\n`);
    },
    writeFile: refuse,
  };
}
