// Files that exist only in this window, such as the sides of a three-way diff. Saving one changes nothing on disk.
import * as vscode from 'vscode';

const SCHEME = 'git-dht-preview';
/** The oldest files are dropped beyond this number, by when their editors have long read them. */
const MAX_FILES = 40;

const files = new Map<string, Uint8Array>();
let made = 0;

/** The last part of `name` is the editor's title, and chooses its language. */
export function memoryFile(name: string, contents: Uint8Array): vscode.Uri {
  const uri = vscode.Uri.from({ scheme: SCHEME, path: `/${name}`, query: `${Date.now()}.${++made}` });
  files.set(uri.query, contents);
  if (files.size > MAX_FILES) files.delete(files.keys().next().value!);
  return uri;
}

function read(uri: vscode.Uri): Uint8Array {
  const contents = files.get(uri.query);
  if (contents) return contents;
  throw vscode.FileSystemError.FileNotFound(uri);
}

export function refuse(uri: vscode.Uri): never {
  throw vscode.FileSystemError.NoPermissions(uri);
}

/** The members of a file system that has no folders, and whose files never change behind the editor. */
export const FLAT_FILE_SYSTEM = {
  onDidChangeFile: () => vscode.Disposable.from(),
  watch: () => vscode.Disposable.from(),
  readDirectory: () => [],
  createDirectory: refuse,
  delete: refuse,
  rename: refuse,
};

export function registerMemoryFiles(): vscode.Disposable[] {
  const provider: vscode.FileSystemProvider = {
    ...FLAT_FILE_SYSTEM,
    stat: (uri) => ({ type: vscode.FileType.File, ctime: 0, mtime: 0, size: read(uri).length }),
    readFile: read,
    writeFile: (uri, contents) => void files.set(uri.query, contents),
  };
  return [vscode.workspace.registerFileSystemProvider(SCHEME, provider, { isCaseSensitive: true })];
}
